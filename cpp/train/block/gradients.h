// From the sums behind the scores to the gradients, |G|, quantized once for each side's update.
//
// A product cannot scale its terms, so the other side's scales are folded into the gradients. Each
// row of the result then gets a scale of its own, which with the damping becomes Side::factor.
#pragma once

#include "train/block/workspace.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// In a float's bits, a step of this size doubles it. So a float's bits are nearly its logarithm.
constexpr float kBitsPerDoubling = 1 << 23, kBitsPerNat = kBitsPerDoubling * 1.44269504f;
constexpr float kBitsOfOne = 127 * kBitsPerDoubling;

// exp(bits / kBitsPerNat) to 3%, as rounding to 8 bits has left a score no finer. It stays within
// 2^-30 and 2^30, clear of infinities and slow denormals.
INLINE inline Floats rough_exp(Floats bits) {
  constexpr float kCentre = 0.043f * kBitsPerDoubling, kRange = 30 * kBitsPerDoubling;
  const Ints least = Ints(filled<Floats>(kBitsOfOne - kRange)),
             most = Ints(filled<Floats>(kBitsOfOne + kRange));
  const Ints bounded = larger(smaller(Ints(bits + (kBitsOfOne - kCentre)), most), least);
  return Floats(__builtin_convertvector(Floats(bounded), Ints));
}

// log(1 + exp(-score)). A NaN or infinite score gives a loss that is not finite.
INLINE inline Floats pair_loss(Floats score) {
  // exp(-|score|), as the 16th power of a short series.
  const Floats x = Floats(smaller(Ints(magnitude(score)), Ints(filled<Floats>(16.f)))) / 16;
  Floats tail = 1 - x * (1 - x * (0.5f - x / 6));
  UNROLL for (int i = 0; i < 4; ++i) tail *= tail;
  // log(1 + tail) = 2 atanh(t), whose series needs few terms because t <= 1/3.
  const Floats t = tail / (2 + tail), t2 = t * t;
  const Floats series = (2.f / 5 * t2 + 2.f / 3) * t2 + 2;
  return series * t + (magnitude(score) - score) * 0.5f;
}

// A sum has wrapped around in its upper bits, so they are shifted out.
constexpr int kUnusedBits = 32 - kLimits.sum_bits;

// What a side's arrays of the same names gather, for a vector of rows or of one row's pairs.
struct Gathered {
  Floats peak = {}, total = {}, bound = {};

  INLINE void add(Floats gradient, auto other_scale, auto other_square) {
    peak = larger_magnitude(peak, gradient * other_scale);
    if constexpr (kLimits.sum_bits == 16) total += gradient * other_scale;
    bound += gradient * other_square;
  }
};

// Puts a group's gradients in the place of its sums, and returns its loss.
template <bool WantsLoss>
FLATTEN float find_gradients(const Block& block, const Workspace& space, int64_t first) {
  const Side &inputs = space.inputs, &outputs = space.outputs;
  const Band* const bands = space.bands + first;
  Gathered by_input[kGroup];
  Floats loss = {};
  const auto visit = [&](Range columns, const auto& weights) INLINE {
    for (int64_t column = columns.begin; column < columns.end; column += kLanes) {
      const auto at_column = [&](const float* array)
                                 INLINE { return load<Floats>(array + column); };
      const Floats scale = at_column(outputs.scale), square = at_column(outputs.square);
      const Floats bits_per_unit = scale * (kBitsPerNat / (1 << kUnusedBits));
      const Quads offset = load<Quads>(space.offsets + column);
      Gathered by_output{at_column(outputs.peak), at_column(outputs.total),
                         at_column(outputs.bound)};
      UNROLL for (int r = 0; r < kGroup; ++r) {
        float* const pairs = space.pairs[first + r] + column;
        const Floats sums = to_floats(Ints((load<Quads>(pairs) - offset) << kUnusedBits));
        const Floats bits = sums * (bits_per_unit * inputs.scale[first + r]);
        const Floats weight = weights(bands[r], lane_numbers() + static_cast<int32_t>(column));
        const Floats gradient = weight / (1 + rough_exp(bits));
        if constexpr (WantsLoss) loss += weight * pair_loss(bits / kBitsPerNat);
        store(pairs, gradient);
        by_input[r].add(gradient, scale, square);
        by_output.add(gradient, inputs.scale[first + r], inputs.square[first + r]);
      }
      store(outputs.peak + column, by_output.peak);
      store(outputs.total + column, by_output.total);
      store(outputs.bound + column, by_output.bound);
    }
  };
  const Outputs met(block, space, first, kGroup, kLanes);
  visit(met.negatives, [&](const Band& band, Ints negative) INLINE {
    // Beyond the last negative, scales are zero. So only the loss has to leave those out.
    const Floats weight = filled<Floats>(band.weight);
    return WantsLoss ? Floats(Ints(weight) & (negative < block.negatives)) : weight;
  });
  visit(met.targets, [&](const Band& band, Ints output) INLINE {
    const Ints target = output - static_cast<int32_t>(space.first_target);
    const Ints is_paired = (target >= band.begin) & (target < band.end) & (target != band.own);
    return Floats(Ints(filled<Floats>(1.f)) & is_paired);
  });

  const auto fold = [&](Floats Gathered::* part, auto combine) INLINE {
    return fold_each({by_input[0].*part, by_input[1].*part, by_input[2].*part, by_input[3].*part},
                     combine);
  };
  store_four(inputs.peak + first, fold(&Gathered::peak, kPeak));
  store_four(inputs.total + first, fold(&Gathered::total, kSum));
  store_four(inputs.bound + first, fold(&Gathered::bound, kSum));
  return WantsLoss ? fold_each({loss, loss, loss, loss}, kSum)[0] : 0;
}

// Sets Side::gradient_multiplier, and turns the damping in Side::factor into the whole factor, for
// rows that have at most `terms` gradients.
FLATTEN void choose_scales(const Side& side, Range rows, int64_t terms, float lr) {
  // See Note [16-bit sums]. A lane sums half of the terms. Rounding can add a half to each of
  // them, but no more than doubles it.
  const float room = INT16_MAX / kLimits.largest_value;
  const float most_total = larger(room - round_up(terms, kGroup) / 4.f, room / 2);
  for (int64_t first = rows.begin; first < rows.end; first += kLanes) {
    Floats scale = load<Floats>(side.peak + first) * (1 / kLimits.largest_gradient);
    if constexpr (kLimits.sum_bits == 16) {
      scale = larger_magnitude(scale, load<Floats>(side.total + first) * (1 / most_total));
    }
    scale = larger_magnitude(scale, filled<Floats>(1e-30f));
    const Floats damped_lr = lr * load<Floats>(side.factor + first);
    store(side.gradient_multiplier + first, 1 / scale);
    store(side.factor + first, scale * damped_lr);
  }
}

// Writes a group's part of both sides' Side::gradients.
FLATTEN void quantize_gradients(const Block& block, const Workspace& space, int64_t first) {
  const Side &inputs = space.inputs, &outputs = space.outputs;
  const Grid<Quad> by_input = inputs.gradients, by_output = outputs.gradients;
  const Outputs met(block, space, first, kGroup, kLanes);
  for (const Range columns : {met.negatives, met.targets}) {
    for (int64_t column = columns.begin; column < columns.end; column += kLanes) {
      const auto gradient = [&](int r)
                                INLINE { return load<Floats>(space.pairs[first + r] + column); };
      const Quads for_inputs = along_rows(round_to_quads<0>([&](int r) INLINE {
        return gradient(r) * load<Floats>(outputs.scale + column) *
               inputs.gradient_multiplier[first + r];
      }));
      const Quads for_outputs = round_to_quads<0>([&](int r) INLINE {
        return gradient(r) * inputs.scale[first + r] *
               load<Floats>(outputs.gradient_multiplier + column);
      });
      store_down(by_input[column / kGroup] + first, by_input.stride, for_inputs);
      store(by_output[first / kGroup] + column, for_outputs);
    }
  }
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
