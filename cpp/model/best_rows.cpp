// For many queries, the rows of a matrix that score highest against each.
//
// Scores are made, summed for the softmax and compared with the best so far while they are in the
// first-level cache. So no matrix of all scores exists, and the product takes most of the time.
#include <ATen/ops/full.h>
#include <torch/library.h>

#include <cmath>
#include <optional>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "common/inlining.h"
#include "model/stored_matrix.h"
#include "train/dispatch.h"

// No function that takes or returns a vector is ever called: all are inlined.
#pragma GCC diagnostic ignored "-Wpsabi"

namespace hogbatch {
namespace {

using at::Tensor;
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

void run_anywhere(const Search& search, const Task& task) {
  run(search, task);
}

#if defined(__x86_64__)
__attribute__((target("avx2,fma"))) void run_with_avx2(const Search& search, const Task& task) {
  run(search, task);
}

auto runner() {
  const bool has_avx2 = std::string_view(active_kernel().name).starts_with("AVX");
  return has_avx2 ? run_with_avx2 : run_anywhere;
}
#else
auto runner() {
  return run_anywhere;
}
#endif

// What each query finds in each of a few ranges of rows. There are several ranges only where the
// queries alone would not keep all threads busy.
std::vector<std::vector<Found>> search_ranges(const Search& search) {
  const int64_t queries = search.queries.size(), rows = search.matrix.rows;
  const int64_t groups = at::divup(queries, kQueriesPerTask), threads = at::get_num_threads();
  const int64_t ranges = std::min(groups < 4 * threads ? threads : 1, at::divup(rows, 4096));
  std::vector<std::vector<Found>> found(ranges, std::vector<Found>(queries));
  const auto run_task = runner();
  at::parallel_for(0, groups * ranges, 1, [&](int64_t begin, int64_t end) {
    for (int64_t task = begin; task < end; ++task) {
      const int64_t range = task / groups, first = task % groups * kQueriesPerTask;
      run_task(search, {first, std::min(first + kQueriesPerTask, queries), rows * range / ranges,
                        rows * (range + 1) / ranges, &found[range][first]});
    }
  });
  return found;
}

// Joins what the ranges have found for one query, best first.
std::vector<Hit> merged(const std::vector<std::vector<Found>>& ranges, int64_t query,
                        bool softmax) {
  std::vector<Hit> hits;
  double highest = kNone, total = 0;
  for (const auto& range : ranges) {
    hits.insert(hits.end(), range[query].best.begin(), range[query].best.end());
    highest = std::max(highest, range[query].log_total);
  }
  std::sort(hits.begin(), hits.end());
  if (!softmax) return hits;
  for (const auto& range : ranges) total += std::exp(range[query].log_total - highest);
  for (Hit& hit : hits) hit.score = std::min(1., std::exp(hit.score - highest) / total);
  return hits;
}

// A row's score is its product with the query, times its scale, plus its bias. With `softmax`, its
// share of the exponentials of all rows' scores is returned instead. Only `allowed` rows are
// answers, and none on the query's list in `excluded`. Where too few are left, the row is -1.
std::tuple<Tensor, Tensor> best_rows(const Tensor& queries, const Tensor& matrix,
                                     const std::optional<Tensor>& scales,
                                     const std::optional<Tensor>& biases,
                                     const std::optional<Tensor>& allowed,
                                     const Tensor& excluded_offsets, const Tensor& excluded,
                                     int64_t topn, bool softmax) {
  const StoredMatrix asked(queries), stored(matrix);
  const auto edges = checked_span<int64_t>("excluded_offsets", excluded_offsets);
  const auto lists = checked_span<int32_t>("excluded", excluded);
  check_range("the length of a query", asked.dim, stored.dim, stored.dim);
  check_range("the rows of the matrix", stored.rows, 1, INT32_MAX);
  check_range("topn", topn, 1, stored.rows);
  check_range("the length of excluded_offsets", edges.size(), asked.rows + 1, asked.rows + 1);
  check_indices("excluded_offsets", edges, 0, lists.size() + 1);
  TORCH_CHECK(std::ranges::is_sorted(edges), "excluded_offsets must not fall");
  Search search{{},
                stored,
                stored.one_for_each_row<float>("scales", scales),
                stored.one_for_each_row<float>("biases", biases),
                stored.one_for_each_row<bool>("allowed", allowed),
                softmax};

  std::unordered_map<std::string_view, int64_t> known(asked.rows);
  std::vector<int64_t> distinct_of;
  for (int64_t i = 0; i < asked.rows; ++i) {
    const std::string_view bytes(reinterpret_cast<const char*>(asked.row(i)), 4 * asked.dim);
    const auto [entry, is_new] = known.try_emplace(bytes, known.size());
    if (is_new) search.queries.push_back({asked.row(i), 0});
    size_t& wanted = search.queries[distinct_of.emplace_back(entry->second)].wanted;
    wanted = std::max<size_t>(wanted, topn + edges[i + 1] - edges[i]);
  }

  const auto ranges = search_ranges(search);
  std::vector<std::vector<Hit>> hits(search.queries.size());
  at::parallel_for(0, hits.size(), kQueriesPerTask, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) hits[i] = merged(ranges, i, softmax);
  });

  Tensor rows = at::full({asked.rows, topn}, -1, at::kInt);
  Tensor scores = at::full({asked.rows, topn}, kNone, at::kFloat);
  int32_t* const rows_out = rows.mutable_data_ptr<int32_t>();
  float* const scores_out = scores.mutable_data_ptr<float>();
  at::parallel_for(0, asked.rows, kQueriesPerTask, [&](int64_t begin, int64_t end) {
    std::vector<int32_t> left_out;
    for (int64_t i = begin; i < end; ++i) {
      left_out.assign(lists.begin() + edges[i], lists.begin() + edges[i + 1]);
      std::ranges::sort(left_out);
      int64_t at = i * topn;
      for (const auto [score, row] : hits[distinct_of[i]]) {
        if (std::ranges::binary_search(left_out, row)) continue;
        rows_out[at] = row, scores_out[at] = score;
        if (++at == (i + 1) * topn) break;
      }
    }
  });
  return {rows, scores};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def(
      "_best_rows(Tensor queries, Tensor matrix, Tensor? scales, Tensor? biases, Tensor? allowed, "
      "Tensor excluded_offsets, Tensor excluded, int topn, bool softmax) -> (Tensor, Tensor)",
      best_rows);
}

}  // namespace hogbatch
