// HogBatch's step for a path in a tree. kernel.cpp has the legend.
//
// A path has more rows than a window has, and names none twice. So here it is A that stays in
// registers while B passes by. G is stored output by output.
#pragma once

#include "train/window/gradients.h"
#include "train/window/skipgram.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

// How many sums a tile can keep in registers.
constexpr int kSums = kTile * kDepth;

template <int NumIn>
INLINE inline float path_gradients(const Step& step, float* g) {
  constexpr int kOutputs = std::clamp(kSums / NumIn, 1, kSpareOutputs);
  for (int i = 1; i < kOutputs; ++i) step.out[step.num_out - 1 + i] = step.out[step.num_out - 1];
  for (int64_t m = 0; m < step.num_out; m += kOutputs) {
    score_tile<kOutputs, NumIn>(step.out + m, step.in, step.dim, g + m * NumIn);
  }
  const int64_t pairs = NumIn * step.num_out;
  const Vec positives(NumIn * step.num_positive);
  Vec(-kScoreLimit).store(g + pairs);  // the spare lanes add no loss
  Vec loss(0.f), pair = Vec::arange(0.f, 1.f);
  for (int64_t i = 0; i < pairs; i += kLanes, pair = pair + Vec(kLanes)) {
    const Vec score = Vec::loadu(g + i), label = pair.lt(positives);
    ((label - sigmoid(score)) * Vec(step.lr)).store(g + i);
    if (step.wants_loss) loss = loss + pair_loss(score, label);
  }
  return sum_lanes(loss);
}

template <int NumIn>
FLATTEN float path_step(const Step& given) {
  Step step = given;  // a copy, which no store can change
  step.dim &= -kLanes;
  float* const g = step.scratch;
  const float loss = path_gradients<NumIn>(step, g);
  const Upcoming upcoming{step.upcoming, step.num_upcoming};
  for_columns<std::clamp(kSums / (2 * NumIn), 1, 4)>(step.dim, [&](auto columns) INLINE {
    upcoming.prefetch(columns);
    Tile<NumIn, decltype(columns)> a{columns}, change{columns};
    a.load(step.in);
    change.for_each([](Vec& cell, int, int) INLINE { cell = Vec(0.f); });
    for (int64_t m = 0; m < step.num_out; ++m) {
      float* const row = step.out[m];
      Tile<1, decltype(columns)> old_b{columns};
      old_b.load(&row);
      auto new_b = old_b;
      UNROLL for (int n = 0; n < NumIn; ++n) {
        const Vec weight(g[m * NumIn + n]);
        change.add(n, weight, old_b, 0);
        new_b.add(0, weight, a, n);
      }
      new_b.store(&row);
    }
    change.for_each([&](Vec& cell, int n, int u) INLINE { columns.add(step.in[n], u, cell); });
  });
  return loss;
}

float tree_step(const Step& step) {
#if !defined(CPU_CAPABILITY_DEFAULT)  // not worth the time to compile
  if (step.num_in <= kUsualContexts && step.dim % kLanes == 0) {
    return with_constant<kUsualContexts>(
        step.num_in, [&]<int NumIn>() INLINE { return path_step<NumIn>(step); });
  }
#endif
  return skipgram<Step>(step);
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
