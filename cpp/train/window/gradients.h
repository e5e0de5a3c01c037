// The first pass of a step: G = lr * (labels - sigmoid(A @ B.T)), and the loss.
#pragma once

#include "train/window/kernel.h"
#include "train/window/loops.h"
#include "train/window/step_memory.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

constexpr int kTile = 6;  // a target and five negatives
// Scores are cut off here before exp, to stay clear of infinities and slow denormals.
constexpr float kScoreLimit = 30.f;

INLINE inline Vec sigmoid(Vec score) {
  const Vec bounded = at::vec::clamp(score, Vec(-kScoreLimit), Vec(kScoreLimit));
  return Vec(1.f) / (Vec(1.f) + bounded.neg().exp_u20());
}

// Binary cross-entropy. A NaN or infinite score gives a loss that is not finite.
INLINE inline Vec pair_loss(Vec score, Vec label) {
  const Vec tail = at::vec::clamp_max(score.abs(), Vec(kScoreLimit)).neg().exp_u20();
  // log(1 + tail) = 2 atanh(t), whose series needs few terms because t <= 1/3.
  const Vec t = tail / (Vec(2.f) + tail), t2 = t * t;
  Vec series(2.f / 9);
  UNROLL for (int power = 7; power > 0; power -= 2) series = fmadd(series, t2, Vec(2.f / power));
  return fmadd(series, t, score.abs() * Vec(0.5f) + score * (Vec(0.5f) - label));
}

// Writes one Rows x Cols tile of A @ B.T.
template <int Rows, int Cols>
INLINE inline void score_tile(float* const* a, float* const* b, int64_t dim, float* scores) {
  Vec dots[Rows * Cols];
  UNROLL for (Vec& dot : dots) dot = Vec(0.f);
  for_columns<1>(dim, [&](auto columns) INLINE {
    Vec x[Rows];
    UNROLL for (int r = 0; r < Rows; ++r) x[r] = columns.load(a[r], 0);
    UNROLL for (int c = 0; c < Cols; ++c) {
      const Vec y = columns.load(b[c], 0);
      UNROLL for (int r = 0; r < Rows; ++r) dots[r * Cols + c] = fmadd(x[r], y, dots[r * Cols + c]);
    }
  });
  constexpr int kRest = Rows * Cols % kLanes, kWhole = Rows * Cols - kRest;
  UNROLL for (int i = 0; i < kWhole; i += kLanes) sum_each<kLanes>(dots + i).store(scores + i);
  if constexpr (kRest > 0) sum_each<kRest>(dots + kWhole).store(scores + kWhole);
}

// A tile of one row would wait on its own sums, so tiles are evened out where the count is known.
template <typename Count>
constexpr int kRowsPerTile = kDepth;
template <int Count>
constexpr int kRowsPerTile<Constant<Count>> = 1 + (Count - 1) / (1 + (Count - 1) / kDepth);

INLINE inline int64_t tile_width(int64_t rows_left) {
  return rows_left < kTile ? rows_left : kTile;
}

// Where the pair of input n and output m stands in G, and in its labels.
INLINE inline int64_t cell_of(int64_t n, int64_t m, int64_t inputs, int64_t outputs) {
  const int64_t first = m - m % kTile;
  return first * inputs + n * tile_width(outputs - first) + m - first;
}

// Writes Scratch::g for the `count` rows at `a`, and returns the loss.
INLINE inline float gradients(const auto& step, float* const* a, auto count) {
  const int64_t pairs = count * step.num_out;
  const Scratch scratch(step, count);
  float *const g = scratch.g(), *const labels = scratch.labels();
  for (int64_t i = 0; i < pairs; i += kLanes) Vec(0.f).store(labels + i);
  for (int64_t m = 0; m < step.num_positive; ++m) {
    for (int64_t n = 0; n < count; ++n) labels[cell_of(n, m, count, step.num_out)] = 1.f;
  }

  for_pieces<kTile>(step.num_out, [&]<int Cols>(int64_t first) INLINE {
    for_pieces<kRowsPerTile<decltype(count)>>(count, [&]<int Rows>(int64_t n) INLINE {
      score_tile<Rows, Cols>(a + n, step.out + first, step.dim, g + first * count + n * Cols);
    });
  });

  Vec(-kScoreLimit).store(g + pairs);  // the spare lanes add no loss
  Vec loss(0.f);
  for (int64_t i = 0; i < pairs; i += kLanes) {
    const Vec score = Vec::loadu(g + i), label = Vec::loadu(labels + i);
    ((label - sigmoid(score)) * Vec(step.lr)).store(g + i);
    if (step.wants_loss) loss = loss + pair_loss(score, label);
  }
  return sum_lanes(loss);
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
