// The fused steps. See Note [One kernel, many instruction sets].
//
//   A = w_in[contexts]                      N x D    step.in
//   B = w_out[target, negatives]            M x D    step.out
//   G = lr * (labels - sigmoid(A @ B.T))    N x M
//   A += G @ B
//   B += G.T @ A
//
// Nothing is copied out: the products read and write the matrices through row pointers. B is taken
// kTile rows at a time, and G is stored as one N x kTile block after another.
// hogbatch_torch/_reference.py has the plain version of each step.
//
// Note [Repeated rows]
// Both updates must see the rows as they were, and a row named twice must receive both updates,
// yet rows are updated in place. So a repeat hands its part of G to the row's first mention, and
// is then pointed at a row of zeros.
#include "kernel/kernel.h"

#include "kernel/simd.h"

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
FLATTEN void score_tile(float* const* a, float* const* b, int64_t dim, float* scores) {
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

// Calls body.operator()<Cols>(first) for each tile of B's rows.
template <typename Body>
INLINE inline void for_tiles(const Step& step, const Body& body) {
  for (int64_t first = 0; first < step.num_out; first += kTile) {
    with_constant<kTile>(step.num_out - first,
                         [&]<int Cols>() INLINE { body.template operator()<Cols>(first); });
  }
}

INLINE inline int64_t tile_width(int64_t rows_left) {
  return rows_left < kTile ? rows_left : kTile;
}

// Writes G for the `count` rows at `a`, and returns the loss. Uses the space after G too.
INLINE inline float gradients(const Step& step, float* const* a, int64_t count, float* g) {
  const int64_t pairs = count * step.num_out;
  float* labels = g + ((pairs + 31) & -16);
  for (int64_t i = 0; i < pairs; i += kLanes) Vec(0.f).store(labels + i);
  for (int64_t n = 0; n < count; ++n) labels[n * tile_width(step.num_out)] = 1.f;

  for_tiles(step, [&]<int Cols>(int64_t first) INLINE {
    for (int64_t n = 0, rows; n < count; n += rows) {
      // A tile of one row would wait on its own sums, so the last two tiles are evened out.
      const int64_t left = count - n;
      rows = left <= kDepth ? left : (left < 2 * kDepth ? (left + 1) / 2 : kDepth);
      with_constant<kDepth>(rows, [&]<int Rows>() INLINE {
        score_tile<Rows, Cols>(a + n, step.out + first, step.dim, g + first * count + n * Cols);
      });
    }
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

// Rows to prefetch. A pass asks for them a few columns at a time, between its products.
struct Upcoming {
  const float* const* rows;
  int64_t count;

  INLINE void prefetch(auto columns) const {
    for (int64_t i = 0; i < count; ++i) columns.prefetch(rows[i]);
  }
};

struct Scratch {
  float* base;
  int64_t stride;

  explicit Scratch(const Step& step) : base(step.scratch), stride((step.dim + 15) & -16) {}
  float* row(int64_t i) const { return base + i * stride; }
};

INLINE inline void clear(float* row, int64_t dim) {
  for_columns<1>(dim, [&](auto columns) INLINE { columns.store(row, 0, Vec(0.f)); });
}

// A few columns of Cols rows, held in registers.
template <int Cols, typename Columns>
struct Tile {
  Columns columns;
  Vec cells[Cols][Columns::count];

  template <typename Body>
  INLINE void for_each(const Body& body) {
    UNROLL for (int c = 0; c < Cols; ++c) {
      UNROLL for (int u = 0; u < Columns::count; ++u) body(cells[c][u], c, u);
    }
  }
  INLINE void load(float* const* rows) {
    for_each([&](Vec& cell, int c, int u) INLINE { cell = columns.load(rows[c], u); });
  }
  INLINE void store(float* const* rows) {
    for_each([&](Vec& cell, int c, int u) INLINE { columns.store(rows[c], u, cell); });
  }
};

// Both updates for one tile of B, in one pass. Later tiles need A as it was, so if there are any,
// the new A grows in scratch, and the last tile puts it in place.
template <int Cols, bool kOnlyTile>
FLATTEN void update(const Step& step, const float* g, int64_t first) {
  float* const* const in = step.in;
  float* const* const out = step.out + first;
  const int64_t count = step.num_in;
  const bool is_first = kOnlyTile || first == 0;
  const bool is_last = kOnlyTile || first + Cols == step.num_out;
  const Scratch scratch(step);
  const Upcoming upcoming{step.upcoming, is_first ? step.num_upcoming : 0};
  for_columns<(kDepth + 1) / 2>(step.dim, [&](auto columns) INLINE {
    upcoming.prefetch(columns);
    Tile<Cols, decltype(columns)> old_b{columns};
    old_b.load(out);
    auto new_b = old_b;
    int64_t n = 0;
    do {
      float* const row = in[n];
      float* const growing = scratch.row(1 + n);
      Tile<1, decltype(columns)> old_a{columns}, new_a{columns};
      old_a.load(&row);
      new_a.load(is_first ? &row : &growing);
      old_b.for_each([&](Vec& b, int c, int u) INLINE {
        const Vec weight(g[n * Cols + c]);
        new_a.cells[0][u] = fmadd(weight, b, new_a.cells[0][u]);
        new_b.cells[c][u] = fmadd(weight, old_a.cells[0][u], new_b.cells[c][u]);
      });
      new_a.store(is_last ? &row : &growing);
    } while (++n < count);
    new_b.store(out);
  });
}

// Calls hand_over(repeat, first) wherever a row is named again. See Note [Repeated rows].
template <typename HandOver>
INLINE inline void merge_repeats(const Step& step, float** rows, int64_t count,
                                 const HandOver& hand_over) {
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

FLATTEN float hogbatch_step(const Step& step) {
  const int64_t num_in = step.num_in, num_out = step.num_out;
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

  for_tiles(step, [&]<int Cols>(int64_t first) INLINE {
    num_out <= kTile ? update<Cols, true>(step, g, 0)
                     : update<Cols, false>(step, g + first * num_in, first);
  });
  return loss;
}

// The mean of the context rows predicts the target. As in word2vec, each context row receives the
// whole of the mean's update.
FLATTEN float cbow_step(const Step& step) {
  const Scratch scratch(step);
  float* mean = scratch.row(0);
  float* g = scratch.row(1);
  const int64_t half = step.num_upcoming / 2;
  for_columns<kDepth>(step.dim, [&](auto columns) INLINE {
    constexpr int U = columns.count;
    Upcoming{step.upcoming, half}.prefetch(columns);
    Vec sum[U];
    UNROLL for (int u = 0; u < U; ++u) sum[u] = columns.load(step.in[0], u);
    for (int64_t n = 1; n < step.num_in; ++n) {
      UNROLL for (int u = 0; u < U; ++u) sum[u] = sum[u] + columns.load(step.in[n], u);
    }
    UNROLL for (int u = 0; u < U; ++u) columns.store(mean, u, sum[u] * Vec(1.f / step.num_in));
  });
  const float loss = gradients(step, &mean, 1, g);

  for_columns<kDepth>(step.dim, [&](auto columns) INLINE {
    constexpr int U = columns.count;
    Upcoming{step.upcoming + half, step.num_upcoming - half}.prefetch(columns);
    Vec h[U], delta[U];
    UNROLL for (int u = 0; u < U; ++u) h[u] = columns.load(mean, u), delta[u] = Vec(0.f);
    for (int64_t m = 0; m < step.num_out; ++m) {
      UNROLL for (int u = 0; u < U; ++u) {
        delta[u] = fmadd(Vec(g[m]), columns.load(step.out[m], u), delta[u]);
      }
    }
    for (int64_t m = 0; m < step.num_out; ++m) {
      float* row = step.out[m];
      const Vec weight(g[m]);
      UNROLL for (int u = 0; u < U; ++u) columns.add(row, u, weight * h[u]);
    }
    for (int64_t n = 0; n < step.num_in; ++n) {
      float* row = step.in[n];
      UNROLL for (int u = 0; u < U; ++u) columns.add(row, u, delta[u]);
    }
  });
  return loss;
}

// The paper's Algorithm 1 for one context word: a dot product and two updates per row of B.
FLATTEN float hogwild_step(const Step& step) {
  float* const a = step.in[0];
  float* const delta = step.scratch;
  clear(delta, step.dim);
  Vec loss(0.f);
  for (int64_t m = 0; m < step.num_out; ++m) {
    float* const b = step.out[m];
    Vec dot[4] = {0.f, 0.f, 0.f, 0.f};
    for_columns<4>(step.dim, [&](auto columns) INLINE {
      UNROLL for (int u = 0; u < columns.count; ++u) {
        dot[u] = fmadd(columns.load(a, u), columns.load(b, u), dot[u]);
      }
    });
    const Vec score(sum_lanes((dot[0] + dot[1]) + (dot[2] + dot[3]))), label(m == 0 ? 1.f : 0.f);
    const Vec weight = (label - sigmoid(score)) * Vec(step.lr);
    if (step.wants_loss) loss = loss + pair_loss(score, label);
    for_columns<4>(step.dim, [&](auto columns) INLINE {
      for (int64_t i = m; i < step.num_upcoming; i += step.num_out) {
        columns.prefetch(step.upcoming[i]);
      }
      UNROLL for (int u = 0; u < columns.count; ++u) {
        const Vec old = columns.load(b, u);
        columns.store(delta, u, fmadd(weight, old, columns.load(delta, u)));
        columns.store(b, u, fmadd(weight, columns.load(a, u), old));
      }
    });
  }
  for_columns<1>(step.dim, [&](auto columns) INLINE { columns.add(a, 0, columns.load(delta, 0)); });
  return first_lane(loss);
}

}  // namespace

const Kernel kernel{C10_STRINGIZE(CPU_CAPABILITY), hogbatch_step, hogwild_step, cbow_step};

}  // namespace hogbatch::CPU_CAPABILITY
