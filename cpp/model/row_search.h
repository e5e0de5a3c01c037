// Searches a range of a matrix's rows for some queries, a tile of rows at a time.
//
// Scores are made, summed for the softmax and compared with the best so far while they are in the
// first-level cache. So no matrix of all scores exists, and the product takes most of the time.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "common/inlining.h"
#include "model/stored_matrix.h"

// No function that takes or returns a vector is ever called: all are inlined.
#pragma GCC diagnostic ignored "-Wpsabi"

namespace hogbatch {
namespace {

using Floats8 = float __attribute__((vector_size(32), aligned(4)));
using Ints8 = int32_t __attribute__((vector_size(32)));

// Each lane of a vector belongs to one query. Two vectors by six rows fill AVX2's registers.
constexpr int kLanes = 8, kVectors = 2, kPanel = kLanes * kVectors, kRowsAtOnce = 6;
constexpr int64_t kRowsPerTile = 16 * kRowsAtOnce;
constexpr int64_t kQueriesPerTask = 8 * kPanel;  // each tile is used by all of them in turn
constexpr float kNone = -INFINITY;

// Queries that are the same are searched for once, as when many sessions end in one item.
struct DistinctQuery {
  const UnalignedFloat* cells;
  size_t wanted;  // so many hits leave enough for each of them, whatever it excludes
};

struct Search {
  std::vector<DistinctQuery> queries;
  StoredMatrix matrix;
  const float* scales;
  const float* biases;
  const bool* allowed;
  bool softmax;
};

struct Hit {
  float score;
  int32_t row;

  // The better one comes first. So a heap has the worst on top.
  bool operator<(const Hit& other) const {
    return score > other.score || (score == other.score && row < other.row);
  }
};

// What one query has found in a range of rows.
struct Found {
  std::vector<Hit> best;
  double log_total = kNone;  // of the exponentials of all the scores
};

// Sixteen queries, side by side.
struct Panel {
  std::vector<float> cells;  // dim x kPanel
  Floats8 to_beat[kVectors], highest[kVectors];
  double totals[kPanel] = {};  // of exp(score - highest)
};

#define VECTOR_CODE inline __attribute__((always_inline))

VECTOR_CODE Floats8 larger(const Floats8& a, const Floats8& b) {
  return a > b ? a : b;
}

// For x <= 0, within three parts in a million: 2 to a whole number, times a series for the rest.
// Each operation waits for the one before, so several vectors go through them together.
template <int kCount>
VECTOR_CODE void exponentiate(Floats8 (&x)[kCount]) {
  constexpr float kRounding = 0x1.8p23f + 127;  // leaves a float's exponent in the lowest bits
  Floats8 rest[kCount], series[kCount];
  UNROLL for (int i = 0; i < kCount; ++i) rest[i] = larger(x[i] * 1.44269504f, Floats8{} - 126);
  UNROLL for (int i = 0; i < kCount; ++i) x[i] = rest[i] + kRounding;
  UNROLL for (int i = 0; i < kCount; ++i) rest[i] -= x[i] - kRounding;
  UNROLL for (int i = 0; i < kCount; ++i) series[i] = Floats8{} + 0.00133335581f;
  UNROLL for (const float term : {0.00961812911f, 0.0555041087f, 0.240226507f, 0.693147181f, 1.f}) {
    UNROLL for (int i = 0; i < kCount; ++i) series[i] = series[i] * rest[i] + term;
  }
  UNROLL for (int i = 0; i < kCount; ++i) x[i] = series[i] * (Floats8)((Ints8)x[i] << 23);
}

VECTOR_CODE bool any_above(const Floats8 (&scores)[kVectors], const Floats8 (&bars)[kVectors]) {
  using Longs4 = int64_t __attribute__((vector_size(32)));
  const auto above = (Longs4)((scores[0] > bars[0]) | (scores[1] > bars[1]));
  return (above[0] | above[1]) | (above[2] | above[3]);
}

// Rows beyond `end` repeat the one before it.
VECTOR_CODE void score_rows(const Search& search, const Panel& panel, int64_t first, int64_t end,
                            Floats8 (*scores)[kVectors]) {
  const UnalignedFloat* rows[kRowsAtOnce];
  UNROLL for (int r = 0; r < kRowsAtOnce; ++r) {
    rows[r] = search.matrix.row(std::min(first + r, end - 1));
  }
  const auto* const cells = reinterpret_cast<const Floats8*>(panel.cells.data());
  Floats8 sums[kRowsAtOnce][kVectors] = {};
  for (int64_t d = 0; d < search.matrix.dim; ++d) {
    UNROLL for (int r = 0; r < kRowsAtOnce; ++r) {
      UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] += cells[kVectors * d + v] * rows[r][d];
    }
  }
  UNROLL for (int r = 0; r < kRowsAtOnce; ++r) {
    const int64_t row = std::min(first + r, end - 1);
    const float scale = search.scales ? search.scales[row] : 1;
    const float bias = search.biases ? search.biases[row] : 0;
    UNROLL for (int v = 0; v < kVectors; ++v) scores[r][v] = sums[r][v] * scale + bias;
  }
}

// Returns the score that a later row must beat.
float keep(Hit hit, size_t wanted, std::vector<Hit>& best) {
  if (best.size() < wanted) {
    best.push_back(hit);
    if (best.size() < wanted) return kNone;
    std::make_heap(best.begin(), best.end());
  } else {
    std::pop_heap(best.begin(), best.end());
    best.back() = hit;
    std::push_heap(best.begin(), best.end());
  }
  return best.front().score;
}

VECTOR_CODE void add_to_totals(Panel& panel, Floats8 (*scores)[kVectors], int64_t count) {
  constexpr int kTogether = 4;
  static_assert(kRowsPerTile % kTogether == 0);
  for (int v = 0; v < kVectors; ++v) {
    for (int64_t r = count; r % kTogether; ++r) scores[r][v] = Floats8{} + kNone;
    Floats8 highest = panel.highest[v], total = {};
    for (int64_t r = 0; r < count; r += kTogether) {
      highest = larger(highest, larger(larger(scores[r][v], scores[r + 1][v]),
                                       larger(scores[r + 2][v], scores[r + 3][v])));
    }
    for (int64_t r = 0; r < count; r += kTogether) {
      Floats8 terms[kTogether];
      UNROLL for (int i = 0; i < kTogether; ++i) terms[i] = scores[r + i][v] - highest;
      exponentiate(terms);
      total += (terms[0] + terms[1]) + (terms[2] + terms[3]);
    }
    Floats8 shrinkage[] = {panel.highest[v] - highest};
    exponentiate(shrinkage);
    double* const totals = panel.totals + v * kLanes;
    for (int i = 0; i < kLanes; ++i) totals[i] = totals[i] * shrinkage[0][i] + total[i];
    panel.highest[v] = highest;
  }
}

Panel panel_of(const Search& search, int64_t first, int64_t end) {
  Panel panel{.cells = std::vector<float>(search.matrix.dim * kPanel)};
  for (int64_t i = 0; i < kPanel; ++i) {
    const bool is_used = first + i < end;
    panel.to_beat[i / kLanes][i % kLanes] = is_used ? kNone : INFINITY;
    panel.highest[i / kLanes][i % kLanes] = kNone;
    for (int64_t d = 0; is_used && d < search.matrix.dim; ++d) {
      panel.cells[d * kPanel + i] = search.queries[first + i].cells[d];
    }
  }
  return panel;
}

struct Task {
  int64_t first_query, end_query, first_row, end_row;
  Found* found;  // one for each of its queries
};

VECTOR_CODE void run(const Search& search, const Task& task) {
  std::vector<Panel> panels;
  for (int64_t query = task.first_query; query < task.end_query; query += kPanel) {
    panels.push_back(panel_of(search, query, task.end_query));
  }
  Floats8 scores[kRowsPerTile][kVectors];
  for (int64_t first = task.first_row; first < task.end_row; first += kRowsPerTile) {
    const int64_t count = std::min(kRowsPerTile, task.end_row - first);
    for (size_t p = 0; p < panels.size(); ++p) {
      Panel& panel = panels[p];
      for (int64_t r = 0; r < count; r += kRowsAtOnce) {
        score_rows(search, panel, first + r, task.end_row, scores + r);
      }
      if (search.softmax) add_to_totals(panel, scores, count);
      for (int64_t r = 0; r < count; ++r) {
        if (search.allowed && !search.allowed[first + r]) continue;
        if (!any_above(scores[r], panel.to_beat)) continue;
        const auto* const own = reinterpret_cast<const float*>(scores[r]);
        auto* const to_beat = reinterpret_cast<float*>(panel.to_beat);
        uint32_t winners = 0;  // as bits, since a branch for each query would be mispredicted
        for (int i = 0; i < kPanel; ++i) winners |= uint32_t{own[i] > to_beat[i]} << i;
        for (; winners; winners &= winners - 1) {
          const int64_t i = __builtin_ctz(winners), at = p * kPanel + i;
          const Hit hit{own[i], static_cast<int32_t>(first + r)};
          to_beat[i] = keep(hit, search.queries[task.first_query + at].wanted, task.found[at].best);
        }
      }
    }
  }
  for (int64_t at = 0; search.softmax && at < task.end_query - task.first_query; ++at) {
    const Panel& panel = panels[at / kPanel];
    const int64_t i = at % kPanel;
    task.found[at].log_total = panel.highest[i / kLanes][i % kLanes] + std::log(panel.totals[i]);
  }
}

}  // namespace
}  // namespace hogbatch
