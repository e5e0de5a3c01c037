// Quantizes rows to 8 bits, each with a scale of its own, into the layouts that the products read.
#pragma once

#include "train/block/workspace.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

constexpr Quad kSignBits = 0x80808080;
// Keeps a row of zeros from being divided by zero, and products of scales from being denormal.
constexpr float kLeastScale = 1e-12f;

// Measures a group's rows, and returns what to multiply each by. Lane r is for row r.
INLINE inline Floats measure(const Side& side, int64_t first, int64_t dim) {
  const BlockRow* const rows = side.rows + first;
  Floats peaks[kGroup] = {}, squares[kGroup] = {};
  for (int64_t line = 0; line < dim; line += kFloatsPerLine) {
    UNROLL for (int r = 0; r < kGroup; ++r) {
      UNROLL for (int part = 0; part < kFloatsPerLine; part += kLanes) {
        const Floats values = load<Floats>(rows[r].values + line + part);
        peaks[r] = larger_magnitude(peaks[r], magnitude(values));
        squares[r] += values * values;
      }
    }
  }
  const Floats square = fold_each(squares, kSum);
  Floats scale = fold_each(peaks, kPeak) * (1 / kLimits.largest_value);
  if constexpr (kLimits.sum_bits == 16) {
    // See Note [16-bit sums]. Rounding can add a half to every value.
    const float longest = 181 - __builtin_sqrtf(dim) / 2;
    scale = larger_magnitude(scale, square_root(square) * (1 / longest));
  }
  scale = larger_magnitude(scale, filled<Floats>(kLeastScale));
  store_four(side.scale + first, scale);
  store_four(side.square + first, square);
  return 1 / scale;
}

// Quantizes the group of rows from `first`, times `sign`, and adds Offset to Side::transposed.
// Returns what another side's offset adds to each row's scores, in lane r for row r.
template <int Offset>
INLINE inline Ints quantize_group(const Side& side, int64_t first, int64_t dim, float sign) {
  const Floats multipliers = measure(side, first, dim) * sign;
  const float *values[kGroup], *next[kGroup];
  UNROLL for (int r = 0; r < kGroup; ++r) {
    values[r] = side.rows[first + r].values;
    next[r] = side.rows[first + kGroup + r].values;
  }
  Quad* const quantized = side.quantized[first / kGroup];
  Quad* transposed = side.transposed[0] + first;
  const int64_t stride = side.transposed.stride;
  Ints sums = {};
  for (int64_t line = 0; line < dim; line += kFloatsPerLine) {
    UNROLL for (int r = 0; r < kGroup; ++r) __builtin_prefetch(next[r] + line);
    UNROLL for (int part = 0; part < kFloatsPerLine; part += kLanes) {
      const int64_t column = line + part;
      const auto scaled = [&](int r)
                              INLINE { return load<Floats>(values[r] + column) * multipliers[r]; };
      const Quads with_offset = round_to_quads<128>(scaled), plain = with_offset ^ kSignBits;
      store(quantized + column, plain);
      const Quads along = along_rows(Offset == 0 ? plain : with_offset);
      store_down(transposed, stride, along);
      transposed += kLanes / 4 * stride;
      sums = Products::dot(sums, filled<Quads>(kSignBits), along);
    }
  }
  return fold_groups(Products::widen(sums), kSum);
}

FLATTEN void quantize_inputs(const Workspace& space, int64_t count) {
  for (int64_t first = 0; first < count; first += kGroup) {
    quantize_group<kLimits.input_offset>(space.inputs, first, space.dim, 1);
  }
}

// Negatives are quantized with a `sign` of -1. Every gradient is then positive, as an unsigned left
// factor must be, and one formula serves both kinds of output.
FLATTEN void quantize_outputs(const Workspace& space, Range rows, float sign) {
  for (int64_t first = rows.begin; first < rows.end; first += kGroup) {
    const Ints offsets = quantize_group<0>(space.outputs, first, space.dim, sign);
    if constexpr (kLimits.input_offset != 0) store_four(space.offsets + first, offsets);
  }
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
