#include "train/rows.h"

#include <ATen/Parallel.h>

namespace hogbatch {
namespace {

// Adds copy - shared to `sum`, and returns its squared length.
float add_change(const float* copy, const float* shared, std::span<float> sum) {
  float square = 0;
#pragma omp simd reduction(+ : square) simdlen(16)
  for (size_t d = 0; d < sum.size(); ++d) {
    const float change = copy[d] - shared[d];
    sum[d] += change;
    square += change * change;
  }
  return square;
}

float squared_length(std::span<const float> row) {
  float square = 0;
#pragma omp simd reduction(+ : square) simdlen(16)
  for (size_t d = 0; d < row.size(); ++d) square += row[d] * row[d];
  return square;
}

}  // namespace

Rows::Rows(const Table& table, int64_t thread, int64_t most_per_step)
    : homes_{table.matrix, table.copy_of(thread)},
      places_(table.places),
      hot_(table.hot),
      frozen_(table.frozen),
      spare_(table.frozen ? most_per_step * table.matrix.dim : 0) {
  if (frozen_) std::fill_n(spare_.get(), most_per_step * dim(), 0.f);
  for (const int64_t id : hot_) {
    std::copy_n(table.matrix.row(id), table.matrix.dim, find(id));
  }
}

void Rows::replace_frozen(std::span<float*> rows) {
  const Matrix& own = homes_[kPrivate];
  float* spare = spare_.get();
  for (float*& row : rows) {
    const bool is_private = !std::less()(row, own.data) && std::less()(row, own.row(own.rows));
    const Matrix& home = is_private ? own : homes_[kShared];
    const int64_t index = (row - home.data) / home.stride;
    if (!frozen_[is_private ? hot_[index] : index]) continue;
    std::copy_n(row, home.dim, spare);
    row = spare;
    spare += home.dim;
  }
}

void merge_private_rows(const Table& table, std::span<const int64_t> threads) {
  at::parallel_for(0, table.hot.size(), 1, [&](int64_t begin, int64_t end) {
    std::vector<float> sum(table.matrix.dim);
    for (int64_t place = begin; place < end; ++place) {
      float* shared = table.matrix.row(table.hot[place]);
      std::ranges::fill(sum, 0.f);
      float apart = 0;
      for (const int64_t thread : threads) {
        apart += add_change(table.copy_of(thread).row(place), shared, sum);
      }
      // Equal to `apart` for changes at right angles, and n times as much for n equal ones.
      const float together = squared_length(sum);
      const float scale = together > apart ? apart / together : 1;
      for (size_t d = 0; d < sum.size(); ++d) shared[d] += scale * sum[d];
    }
  });
}

}  // namespace hogbatch
