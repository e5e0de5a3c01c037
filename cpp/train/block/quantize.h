// Quantizes rows to 8 bits, each with a scale of its own, into the layouts that the products read.
#pragma once

#include "train/block/workspace.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

constexpr Quad kSignBits = 0x80808080;
// Keeps a row of zeros from being divided by zero, and products of scales from being denormal.
constexpr float kLeastScale = 1e-12f;
// How early a row is brought into the nearest cache. Wider vectors get to it sooner.
constexpr int kRowsAhead = (kLanes == 16 ? 4 : 2) * kGroup;
static_assert(kRowsAhead <= kPadding);

// Copies a group's rows, a vector of each in turn, and measures them. Returns what to multiply each
// by, in lane r for row r. Other threads write to the rows at any time, so only a copy is sure to
// fit the scale that was measured.
INLINE inline Floats measure(const Side& side, int64_t first, int64_t dim, float* copy) {
  const float* rows[kGroup];
  UNROLL for (int r = 0; r < kGroup; ++r) rows[r] = side.values[first + r];
  Floats squares[kGroup] = {}, peaks[kGroup] = {};
  for_lines(dim, [&]<int Vectors>(int64_t line) INLINE {
    Floats values[Vectors][kGroup];
    UNROLL for (int v = 0; v < Vectors; ++v) {
      UNROLL for (int r = 0; r < kGroup; ++r) values[v][r] =
          load<Floats>(rows[r] + line + v * kLanes);
    }
    asm volatile("" : : : "memory");  // or the compiler might read a row again for each use
    UNROLL for (int v = 0; v < Vectors; ++v) {
      UNROLL for (int r = 0; r < kGroup; ++r) {
        store(copy + kGroup * line + (v * kGroup + r) * kLanes, values[v][r]);
        squares[r] += values[v][r] * values[v][r];
        peaks[r] = larger_magnitude(peaks[r], magnitude(values[v][r]));
      }
    }
  });
  const Floats square = fold_each(squares, kSum);
  Floats scale;
  if constexpr (kLimits.sum_bits == 16) {
    // See Note [16-bit sums]. Rounding can add a half to every value. The row's length mostly
    // decides, so in place of its peak it does to know that no value is longer than its lane.
    const float longest = 181 - __builtin_sqrtf(dim) / 2, largest = kLimits.largest_value;
    scale = square_root(larger_magnitude(fold_each(squares, kPeak) * (1 / (largest * largest)),
                                         square * (1 / (longest * longest))));
  } else {
    scale = fold_each(peaks, kPeak) * (1 / kLimits.largest_value);
  }
  scale = larger_magnitude(scale, filled<Floats>(kLeastScale));
  store_four(side.scale + first, scale);
  store_four(side.square + first, square);
  return 1 / scale;
}

// Quantizes the copy of the group from `first`, and adds Offset to Side::transposed. Returns what
// another side's offset adds to each row's scores, in lane r for row r.
template <int Offset>
INLINE inline Ints quantize_group(const Side& side, int64_t first, int64_t dim, const float* copy,
                                  Floats multipliers) {
  Quad* const quantized = side.quantized[first / kGroup];
  Quad* transposed = side.transposed[0] + first;
  const int64_t stride = side.transposed.stride;
  const float* ahead[kGroup];
  UNROLL for (int r = 0; r < kGroup; ++r) ahead[r] = side.values[first + kRowsAhead + r];
  Ints sums = {};
  for_lines(dim, [&]<int Vectors>(int64_t line) INLINE {
    UNROLL for (int r = 0; r < kGroup; ++r) __builtin_prefetch(ahead[r] + line);
    UNROLL for (int v = 0; v < Vectors; ++v) {
      const int64_t column = line + v * kLanes;
      const Quads with_offset = round_to_quads<128>([&](int r) INLINE {
        return load<Floats>(copy + kGroup * column + r * kLanes) * multipliers[r];
      });
      const Quads plain = with_offset ^ kSignBits;
      store(quantized + column, plain);
      const Quads along = along_rows(Offset == 0 ? plain : with_offset);
      store_down(transposed, stride, along);
      transposed += kLanes / 4 * stride;
      sums = Products::dot(sums, filled<Quads>(kSignBits), along);
    }
  });
  return fold_groups(Products::widen(sums), kSum);
}

// Quantizes rows times `sign`. A scale takes long to arrive, so each is asked for a group ahead.
template <bool IsInput>
FLATTEN void quantize(const Workspace& space, Range rows, float sign) {
  const Side side = IsInput ? space.inputs : space.outputs;
  const int64_t dim = space.dim;
  float *copy = space.copies, *next_copy = copy + kGroup * dim;
  Floats next = measure(side, rows.begin, dim, next_copy);
  for (int64_t first = rows.begin; first < rows.end; first += kGroup) {
    const Floats multipliers = next * sign;
    std::swap(copy, next_copy);
    if (first + kGroup < rows.end) next = measure(side, first + kGroup, dim, next_copy);
    constexpr int kOffset = IsInput ? kLimits.input_offset : 0;
    const Ints offsets = quantize_group<kOffset>(side, first, dim, copy, multipliers);
    if (!IsInput && kLimits.input_offset != 0) store_four(space.offsets + first, offsets);
  }
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
