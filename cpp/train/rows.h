// One thread's view of a matrix while it trains on a chunk.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "train/buffers.h"

namespace hogbatch {

struct Weights {
  Matrix matrix;
  const bool* frozen;  // per row, or null if none is
  int64_t hot_rows;    // see Note [Hot rows]
};

// Note [Hot rows]
// With many threads, the rows of the most frequent words would move from cache to cache all the
// time. Each thread therefore trains its own copy of them, and the copies are averaged after the
// chunk. Adding up the changes would overshoot: every copy has made the same correction.
class Rows {
 public:
  Rows(const Weights& weights, int64_t most_per_step)
      : weights_(weights),
        hot_(weights.hot_rows * weights.matrix.dim),
        spare_count_(weights.frozen ? most_per_step + 1 : 0),
        spare_(spare_count_ * weights.matrix.dim) {
    for (int64_t id = 0; id < weights.hot_rows; ++id) copy(weights.matrix.row(id), find(id));
  }

  float* find(int64_t id) const {
    return id < weights_.hot_rows ? hot_.get() + id * weights_.matrix.dim : weights_.matrix.row(id);
  }

  // The row that a step may write to: for a frozen word, a copy that is thrown away.
  float* writable(int64_t id) {
    if (weights_.frozen == nullptr || !weights_.frozen[id]) [[likely]] {
      return find(id);
    }
    next_spare_ = (next_spare_ + 1) % spare_count_;
    return copy(find(id), spare_.get() + next_spare_ * weights_.matrix.dim);
  }

 private:
  float* copy(const float* from, float* to) const {
    std::copy_n(from, weights_.matrix.dim, to);
    return to;
  }

  Weights weights_;
  Floats hot_;
  int64_t spare_count_;
  Floats spare_;
  int64_t next_spare_ = 0;
};

}  // namespace hogbatch
