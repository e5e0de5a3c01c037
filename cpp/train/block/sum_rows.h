// RowSum, with its sums in registers.
#pragma once

#include "train/block/block.h"
#include "train/block/lanes.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

template <int Vectors>
INLINE inline void sum_columns(const RowSum& sum, int64_t column) {
  for (; column + Vectors * kLanes <= sum.dim; column += Vectors * kLanes) {
    Floats sums[Vectors] = {};
    for (int32_t i = 0; i < sum.count; ++i) {
      const float* const row = sum.rows[i] + column;
      UNROLL for (int v = 0; v < Vectors; ++v) sums[v] += load<Floats>(row + v * kLanes);
    }
    UNROLL for (int v = 0; v < Vectors; ++v) {
      const int64_t at = column + v * kLanes;
      if (v * kLanes % kFloatsPerLine == 0) __builtin_prefetch(sum.upcoming + at);
      store(sum.result + at, load<Floats>(sum.base + at) + sums[v] * sum.scale);
    }
  }
  if constexpr (Vectors * kLanes > kFloatsPerLine) sum_columns<Vectors / 2>(sum, column);
}

FLATTEN void sum_rows(const RowSum& sum) {
  sum_columns<8>(sum, 0);
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
