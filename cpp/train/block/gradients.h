// From the sums behind the scores to the gradients, |G|, quantized once for each side's update.
//
// A product cannot scale its terms, so the other side's scales are folded into the gradients. Each
// row of the result then gets a scale of its own, which with the damping becomes Side::factor.
#pragma once

#include "train/block/workspace.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// To one part in 10,000, which is far finer than 8 bits. It stays within 2^-30 and 2^30, clear of
// infinities and slow denormals.
INLINE inline Floats rough_exp(Floats x) {
  // In a float of this size the last bit is worth 1, so adding it rounds.
  constexpr float kRounder = 0x1.8p23f;
  const Floats power = x * 1.44269504f, rounded = power + kRounder;
  const Floats rest = power - (rounded - kRounder);
  const Floats two_to_rest = ((0.0550089f * rest + 0.242211f) * rest + 0.693283f) * rest + 1;
  const Ints least = Ints(filled<Floats>(kRounder - 30)),
             most = Ints(filled<Floats>(kRounder + 30));
  return Floats(Quads(two_to_rest) + (Quads(larger(smaller(Ints(rounded), most), least)) << 23));
}

// log(1 + exp(-score)). A NaN or infinite score gives a loss that is not finite.
INLINE inline Floats pair_loss(Floats score) {
  const Floats tail = rough_exp(-magnitude(score));
  // log(1 + tail) = 2 atanh(t), whose series needs few terms because t <= 1/3.
  const Floats t = tail / (2 + tail), t2 = t * t;
  const Floats series = ((2.f / 7 * t2 + 2.f / 5) * t2 + 2.f / 3) * t2 + 2;
  return series * t + (magnitude(score) - score) * 0.5f;
}

INLINE inline Floats unwrapped(Quads sums) {
  constexpr int kUnused = 32 - kLimits.sum_bits;
  return to_floats(Ints(sums << kUnused) >> kUnused);
}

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
  Band bands[kGroup] = {};
  UNROLL for (int r = 0; r < kGroup; ++r) {
    if (first + r < block.inputs) bands[r] = block.bands[first + r];
  }
  Gathered by_input[kGroup];
  Floats loss = {};
  const auto visit = [&](Range columns, const auto& weights) INLINE {
    for (int64_t column = columns.begin; column < columns.end; column += kLanes) {
      const auto at_column = [&](const float* array)
                                 INLINE { return load<Floats>(array + column); };
      const Floats scale = at_column(outputs.scale), square = at_column(outputs.square);
      const Quads offset = load<Quads>(space.offsets + column);
      Gathered by_output{at_column(outputs.peak), at_column(outputs.total),
                         at_column(outputs.bound)};
      UNROLL for (int r = 0; r < kGroup; ++r) {
        float* const pairs = space.pairs[first + r] + column;
        const Floats score =
            unwrapped(load<Quads>(pairs) - offset) * scale * inputs.scale[first + r];
        const Floats weight = weights(bands[r], lane_numbers() + static_cast<int32_t>(column));
        const Floats gradient = weight / (1 + rough_exp(score));
        if constexpr (WantsLoss) loss += weight * pair_loss(score);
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
    return Floats(Ints(filled<Floats>(band.weight)) & (negative < block.negatives));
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

// Sets Side::gradient_multiplier and Side::factor, for rows that have at most `terms` gradients.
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
    Floats occurrences;
    for (int lane = 0; lane < kLanes; ++lane)
      occurrences[lane] = side.rows[first + lane].occurrences;
    const Floats row_bound = load<Floats>(side.bound + first) * occurrences * __builtin_fabsf(lr);
    const Floats damping =
        kMaxUpdateBound / larger_magnitude(row_bound, filled<Floats>(kMaxUpdateBound));
    store(side.gradient_multiplier + first, 1 / scale);
    store(side.factor + first, scale * damping * lr);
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
