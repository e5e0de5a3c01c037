// HogBatch's step. kernel.cpp has the legend.
//
// Note [Repeated rows]
// Both updates must see the rows as they were, and a row named twice must receive both updates,
// yet rows are updated in place. So a repeat hands its part of G to the row's first mention, and
// is then pointed at a row of zeros.
#pragma once

#include "kernel/gradients.h"
#include "kernel/step_memory.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

// A few columns of a few rows, held in registers.
template <int Rows, typename Columns>
struct Tile {
  Columns columns;
  Vec cells[Rows][Columns::count];

  template <typename Body>
  INLINE void for_each(const Body& body) {
    UNROLL for (int r = 0; r < Rows; ++r) {
      UNROLL for (int u = 0; u < Columns::count; ++u) body(cells[r][u], r, u);
    }
  }
  INLINE void load(float* const* rows) {
    for_each([&](Vec& cell, int r, int u) INLINE { cell = held(columns.load(rows[r], u)); });
  }
  INLINE void store(float* const* rows) {
    for_each([&](Vec& cell, int r, int u) INLINE { columns.store(rows[r], u, cell); });
  }
  // Adds `Terms` rows of `other` to row r, each times its part of the packed weight.
  template <int Terms, typename Other>
  INLINE void add(int r, float weight, const Other& other, int first) {
    UNROLL for (int u = 0; u < Columns::count; ++u) {
      const Vec rows = pack<Terms>([&](int t) INLINE { return other.cells[first + t][u]; });
      cells[r][u] = multiply_add<Terms>(Vec(weight), rows, cells[r][u]);
    }
  }
};

// Packs each of `count` cells of G with the one `stride` after it. See Note [bf16 products].
INLINE inline const float* pack_weights(const float* g, int64_t count, int stride, float* space) {
  if (kTerms == 1) return g;
  for (int64_t i = 0; i < count; i += kLanes) {
    pack<kTerms>([&](int t) INLINE { return Vec::loadu(g + i + t * stride); }).store(space + i);
  }
  return space;
}

// Both updates for one tile of B, in one pass. Later tiles need A as it was, so if there are any,
// the new A grows in scratch, and the last tile puts it in place.
template <int Cols>
INLINE inline void update(const auto& step, const float* g, int64_t first, float* space) {
  float* out[Cols];  // a copy, which need not be read again after every store
  UNROLL for (int c = 0; c < Cols; ++c) out[c] = step.out[first + c];
  const bool is_first = first == 0;
  const bool is_last = first + Cols == step.num_out;
  const int64_t pairs = step.num_in * Cols;
  // A's update sums across a row of G, and B's down a column.
  const float* const across = pack_weights(g, pairs, 1, space);
  const float* const down = pack_weights(g, pairs, Cols, space + ((pairs + 15) & -16));
  const Scratch scratch(step);
  const Upcoming upcoming{step.upcoming, is_first ? step.num_upcoming : 0};
  for_columns<(kDepth + 1) / 2>(step.dim, [&](auto columns) INLINE {
    upcoming.prefetch(columns);
    Tile<Cols, decltype(columns)> old_b{columns};
    old_b.load(out);
    auto new_b = old_b;
    for_pieces<kTerms>(step.num_in, [&]<int Rows>(int64_t n) INLINE {
      float *rows[Rows], *growing[Rows];
      UNROLL for (int r = 0; r < Rows; ++r) {
        rows[r] = step.in[n + r];
        growing[r] = scratch.row(1 + n + r);
      }
      Tile<Rows, decltype(columns)> old_a{columns};
      old_a.load(rows);
      auto new_a = old_a;
      if (!is_first) new_a.load(growing);
      for_pieces<kTerms>(Constant<Cols>(), [&]<int Terms>(int c) INLINE {
        UNROLL for (int r = 0; r < Rows; ++r) {
          const float weight = (Terms > 1 ? across : g)[(n + r) * Cols + c];
          new_a.template add<Terms>(r, weight, old_b, c);
        }
        UNROLL for (int t = 0; t < Terms; ++t) {
          const float weight = (Rows > 1 ? down : g)[n * Cols + c + t];
          new_b.template add<Rows>(c + t, weight, old_a, 0);
        }
      });
      new_a.store(is_last ? rows : growing);
    });
    new_b.store(out);
  });
}

// A quick look with no branches, where the count is known.
template <int Count>
INLINE inline bool may_repeat(float* const* rows, Constant<Count>) {
  bool any = false;
  UNROLL for (int i = 1; i < Count; ++i) {
    UNROLL for (int j = 0; j < i; ++j) any |= rows[i] == rows[j];
  }
  return any;
}

INLINE inline bool may_repeat(float* const*, int64_t) {
  return true;
}

// Calls hand_over(repeat, first) wherever a row is named again. See Note [Repeated rows].
template <typename HandOver>
INLINE inline void merge_repeats(const Step& step, float** rows, auto count,
                                 const HandOver& hand_over) {
  if (!may_repeat(rows, count)) [[likely]] {
    return;
  }
  for (int64_t repeat = 1; repeat < count; ++repeat) {
    for (int64_t first = 0; first < repeat; ++first) {
      if (rows[first] == rows[repeat]) [[unlikely]] {
        hand_over(repeat, first);
        clear(rows[repeat] = step.scratch, step.dim);
        break;
      }
    }
  }
}

template <typename SomeStep>
FLATTEN float skipgram(const Step& given) {
  const SomeStep step(given);
  const auto num_in = step.num_in;
  const auto num_out = step.num_out;
  float* g = Scratch(step).row(1 + num_in);
  const float loss = gradients(step, step.in, num_in, g);

  const auto cell = [&](int64_t n, int64_t m) -> float& {
    const int64_t first = m - m % kTile;
    return g[first * num_in + n * tile_width(num_out - first) + m - first];
  };
  merge_repeats(step, step.in, num_in, [&](int64_t from, int64_t to) {
    for (int64_t m = 0; m < num_out; ++m) cell(to, m) += cell(from, m), cell(from, m) = 0;
  });
  merge_repeats(step, step.out, num_out, [&](int64_t from, int64_t to) {
    for (int64_t n = 0; n < num_in; ++n) cell(n, to) += cell(n, from), cell(n, from) = 0;
  });

  float* const space = g + ((num_in * num_out + 47) & -16);
  for_pieces<kTile>(num_out, [&]<int Cols>(int64_t first) INLINE {
    const float* tile = g + first * num_in;
    update<Cols>(step, tile, first, space);
  });
  return loss;
}

constexpr int kUsualContexts = 10;  // a window of five

// A step whose sizes the compiler knows, so that it unrolls the loops and drops most branches.
template <int NumIn, int NumOut>
struct FixedStep : Step {
  static constexpr Constant<NumIn> num_in{};
  static constexpr Constant<NumOut> num_out{};

  explicit FixedStep(const Step& step) : Step(step) { dim &= -kLanes; }
};

template <int NumOut>
INLINE inline float fixed_skipgram(const Step& step) {
  return with_constant<kUsualContexts>(
      step.num_in, [&]<int NumIn>() INLINE { return skipgram<FixedStep<NumIn, NumOut>>(step); });
}

float hogbatch_step(const Step& step) {
#if !defined(CPU_CAPABILITY_DEFAULT)  // not worth the time to compile
  // The paper has 5 negatives, and word2vec advises up to 15.
  if (step.num_in <= kUsualContexts && step.dim % kLanes == 0) {
    if (step.num_out == 6) return fixed_skipgram<6>(step);
    if (step.num_out == 11) return fixed_skipgram<11>(step);
    if (step.num_out == 16) return fixed_skipgram<16>(step);
  }
#endif
  return skipgram<Step>(step);
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
