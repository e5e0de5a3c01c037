// BandSums, a strip of columns at a time, so that the running sums stay in the nearest cache.
#pragma once

#include "train/block/block.h"
#include "train/block/lanes.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

template <int Vectors, bool Adds>
INLINE inline void sum_strip(const BandSums& job, int64_t column) {
  // The sum of the rows before this one.
  const auto before = [&](int64_t row) INLINE { return job.running + row * (Vectors * kLanes); };
  Floats sums[Vectors] = {};
  UNROLL for (int v = 0; v < Vectors; ++v) store(before(0) + v * kLanes, sums[v]);
  for (int64_t row = 0; row < job.row_count; ++row) {
    const float* const values = job.rows[row] + column;
    UNROLL for (int v = 0; v < Vectors; ++v) {
      store(before(row + 1) + v * kLanes, sums[v] += load<Floats>(values + v * kLanes));
    }
  }
  for (int64_t number = 0; number < job.band_count; ++number) {
    const Band band = job.bands[number];
    // Two stretches, before and after `own`. Without one, the second is empty.
    const int64_t gap = band.own < 0 ? band.end : band.own, rest = gap + (band.own >= 0);
    float* const result = job.results[number] + column;
    UNROLL for (int v = 0; v < Vectors; ++v) {
      const auto at = [&](int64_t row) INLINE { return load<Floats>(before(row) + v * kLanes); };
      const Floats sum = ((at(gap) - at(band.begin)) + (at(band.end) - at(rest))) * band.weight;
      store(result + v * kLanes, Adds ? load<Floats>(result + v * kLanes) + sum : sum);
    }
  }
}

template <int Vectors, bool Adds>
INLINE inline void sum_strips(const BandSums& job, int64_t column) {
  for (; column + Vectors * kLanes <= job.dim; column += Vectors * kLanes) {
    sum_strip<Vectors, Adds>(job, column);
  }
  if constexpr (Vectors > 1) sum_strips<Vectors - 1, Adds>(job, column);
}

FLATTEN void sum_bands(const BandSums& given) {
  const BandSums job = given;  // a copy, which no store can change
  job.adds ? sum_strips<8, true>(job, 0) : sum_strips<8, false>(job, 0);
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
