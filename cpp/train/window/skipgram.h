// HogBatch's step. kernel.cpp has the legend.
//
// Note [Repeated rows]
// Both updates must see the rows as they were, and a row named twice must receive both updates,
// yet rows are updated in place. So a repeat hands its part of G to the row's first occurrence, and
// is then pointed at a row of zeros.
#pragma once

#include "train/window/gradients.h"
#include "train/window/step_memory.h"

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
    for_each([&](Vec& cell, int r, int u) INLINE { cell = columns.load(rows[r], u); });
  }
  INLINE void store(float* const* rows) {
    for_each([&](Vec& cell, int r, int u) INLINE { columns.store(rows[r], u, cell); });
  }
  // Adds weight * other's row `from` to row `to`.
  INLINE void add(int to, Vec weight, const auto& other, int from) {
    UNROLL for (int u = 0; u < Columns::count; ++u) {
      cells[to][u] = fmadd(weight, other.cells[from][u], cells[to][u]);
    }
  }
};

// Both updates for one tile of B, in one pass. Later tiles need A as it was, so if there are any,
// the new A grows in scratch, and the last tile puts it in place.
template <int Cols>
INLINE inline void update(const auto& step, const float* g, int64_t first) {
  float* out[Cols];  // a copy, which need not be read again after every store
  UNROLL for (int c = 0; c < Cols; ++c) out[c] = step.out[first + c];
  const bool is_first = first == 0;
  const bool is_last = first + Cols == step.num_out;
  const Scratch scratch(step, step.num_in);
  const Upcoming upcoming{step.upcoming, is_first ? step.num_upcoming : 0};
  for_columns<(kDepth + 1) / 2>(step.dim, [&](auto columns) INLINE {
    upcoming.prefetch(columns);
    Tile<Cols, decltype(columns)> old_b{columns};
    old_b.load(out);
    auto new_b = old_b;
    for_pieces<1>(step.num_in, [&]<int>(int64_t n) INLINE {
      float* const row = step.in[n];
      float* const growing = scratch.new_input(n);
      Tile<1, decltype(columns)> old_a{columns};
      old_a.load(&row);
      auto new_a = old_a;
      if (!is_first) new_a.load(&growing);
      UNROLL for (int c = 0; c < Cols; ++c) {
        const Vec weight(g[n * Cols + c]);
        new_a.add(0, weight, old_b, c);
        new_b.add(c, weight, old_a, 0);
      }
      new_a.store(is_last ? &row : &growing);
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
        clear(rows[repeat] = Scratch(step, step.num_in).spare_row(), step.dim);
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
  float* g = Scratch(step, num_in).g();
  const float loss = gradients(step, step.in, num_in);

  const auto cell = [&](int64_t n, int64_t m) -> float& {
    return g[cell_of(n, m, num_in, num_out)];
  };
  merge_repeats(step, step.in, num_in, [&](int64_t from, int64_t to) {
    for (int64_t m = 0; m < num_out; ++m) cell(to, m) += cell(from, m), cell(from, m) = 0;
  });
  merge_repeats(step, step.out, num_out, [&](int64_t from, int64_t to) {
    for (int64_t n = 0; n < num_in; ++n) cell(n, to) += cell(n, from), cell(n, from) = 0;
  });

  for_pieces<kTile>(num_out, [&]<int Cols>(int64_t first) INLINE {
    const float* tile = g + first * num_in;
    update<Cols>(step, tile, first);
  });
  return loss;
}

// The paper's window and negatives, which are also the defaults.
constexpr int kUsualContexts = 10;
constexpr int kUsualOutputs = 6;

// A step whose sizes the compiler knows, so that it unrolls the loops and drops most branches.
template <int NumIn>
struct FixedStep : Step {
  static constexpr Constant<NumIn> num_in{};
  static constexpr Constant<kUsualOutputs> num_out{};

  explicit FixedStep(const Step& step) : Step(step) { dim &= -kLanes; }
};

float hogbatch_step(const Step& step) {
#if !defined(CPU_CAPABILITY_DEFAULT)  // not worth the time to compile
  if (step.num_in <= kUsualContexts && step.num_out == kUsualOutputs && step.dim % kLanes == 0) {
    return with_constant<kUsualContexts>(
        step.num_in, [&]<int NumIn>() INLINE { return skipgram<FixedStep<NumIn>>(step); });
  }
#endif
  return skipgram<Step>(step);
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
