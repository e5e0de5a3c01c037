// Sums of a model's rows, and their cosines with one query.
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <cmath>
#include <cstring>
#include <optional>

#include "model/stored_matrix.h"

namespace hogbatch {
namespace {

using at::Tensor;

constexpr int64_t kCellsWorthAThread = 1 << 16;

// Row i of the result sums the rows named from lists[offsets[i]] up to lists[offsets[i + 1]].
// -1 names a row of zeros. `weights` has a factor for each row of the matrix.
Tensor sum_lists(const Tensor& given, const Tensor& offsets, const Tensor& lists,
                 const std::optional<Tensor>& weights) {
  const StoredMatrix matrix(given);
  const auto edges = checked_span<int64_t>("offsets", offsets);
  const auto ids = checked_span<int32_t>("lists", lists);
  check_range("the length of offsets", edges.size(), 1, INT64_MAX);
  check_indices("offsets", edges, 0, ids.size() + 1);
  check_indices("lists", ids, -1, matrix.rows);
  const float* const factors = matrix.one_for_each_row<float>("weights", weights);
  const int64_t count = edges.size() - 1, dim = matrix.dim;
  Tensor sums = at::zeros({count, dim}, at::kFloat);
  const int64_t cells_per_list = 1 + dim * ids.size() / edges.size();
  at::parallel_for(0, count, kCellsWorthAThread / cells_per_list, [&](int64_t begin, int64_t end) {
    for (int64_t list = begin; list < end; ++list) {
      float* const sum = sums.mutable_data_ptr<float>() + list * dim;
      for (int64_t i = edges[list]; i < edges[list + 1]; ++i) {
        if (ids[i] < 0) continue;
        const UnalignedFloat* const row = matrix.row(ids[i]);
        const float factor = factors ? factors[ids[i]] : 1;
#pragma omp simd
        for (int64_t d = 0; d < dim; ++d) sum[d] += factor * row[d];
      }
    }
  });
  return sums;
}

using Four = float __attribute__((vector_size(16)));

Four four_at(const void* cells) {
  Four four;
  std::memcpy(&four, cells, sizeof four);
  return four;
}

float total(const Four (&sums)[4]) {
  const Four four = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  return (four[0] + four[1]) + (four[2] + four[3]);
}

float cosine(const UnalignedFloat* row, const float* unit, int64_t dim) {
  constexpr int64_t kCellsAhead = 512;
  Four dots[4] = {}, squares[4] = {};  // several, so that no addition waits for the one before
  int64_t d = 0;
  for (; d + 16 <= dim; d += 16) {
    __builtin_prefetch(row + d + kCellsAhead);
    for (int part = 0; part < 4; ++part) {
      const Four cells = four_at(row + d + 4 * part);
      dots[part] += cells * four_at(unit + d + 4 * part);
      squares[part] += cells * cells;
    }
  }
  for (; d + 4 <= dim; d += 4) {
    const Four cells = four_at(row + d);
    dots[0] += cells * four_at(unit + d), squares[0] += cells * cells;
  }
  float dot = total(dots), square = total(squares);
  for (; d < dim; ++d) dot += row[d] * unit[d], square += row[d] * row[d];
  return dot / std::max(std::sqrt(square), 1e-30f);
}

// Of each row with a unit vector. The rows' lengths are taken in the same pass, and are not kept,
// because the user may change the rows in place.
Tensor cosines(const Tensor& given, const Tensor& query) {
  const StoredMatrix matrix(given);
  const auto unit = checked_span<float>("query", query);
  check_range("the length of query", unit.size(), matrix.dim, matrix.dim);
  Tensor result = at::empty({matrix.rows}, at::kFloat);
  float* const scores = result.mutable_data_ptr<float>();
  const int64_t grain = kCellsWorthAThread / (matrix.dim + 1);
  at::parallel_for(0, matrix.rows, grain, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i)
      scores[i] = cosine(matrix.row(i), unit.data(), matrix.dim);
  });
  return result;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_sum_lists(Tensor matrix, Tensor offsets, Tensor lists, Tensor? weights=None) -> Tensor",
        sum_lists);
  m.def("_cosines(Tensor matrix, Tensor query) -> Tensor", cosines);
}

}  // namespace hogbatch
