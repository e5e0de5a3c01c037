// One thread's view of a matrix while it trains on a chunk.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>

#include "block/block.h"
#include "train/buffers.h"

namespace hogbatch {

struct Weights {
  Matrix matrix;
  const bool* frozen = nullptr;  // per row, or null if none is
  float* copies = nullptr;       // threads x private_rows x dim. See Note [Private rows].
  int64_t private_rows = 0;

  Matrix copy_of(int64_t thread) const {
    return {copies + thread * private_rows * matrix.dim, private_rows, matrix.dim, matrix.dim};
  }
};

// Note [Private rows]
// The rows of frequent words would move from one core's cache to another's all the time. Each
// thread therefore trains its own copy of them, and the changes are merged after the chunk.
// Changes that point different ways are separate lessons: their mean would slow learning, so they
// are added. Changes that agree are one correction made many times: their sum would overshoot, so
// it is scaled down by how far they agree.
class Rows {
 public:
  Rows(const Weights& weights, int64_t thread, int64_t most_per_step);

  float* find(int64_t id) const { return homes_[id < homes_[kPrivate].rows].row(id); }

  int64_t dim() const { return homes_[kPrivate].dim; }

  // The update of a frozen row goes to a row that nobody reads.
  BlockRow for_block(int32_t id, int32_t upcoming, float mentions) const {
    float* const row = find(id);
    return {row, row, frozen_ && frozen_[id] ? spare_.get() : row, find(upcoming), mentions};
  }

  // Points each frozen row of a step at a copy that is thrown away.
  void shield_frozen(std::span<float*> rows) {
    if (frozen_) [[unlikely]]
      replace_frozen(rows);
  }

 private:
  static constexpr int kPrivate = 1;

  void replace_frozen(std::span<float*> rows);

  Matrix homes_[2];  // indexed, because a branch between them could not be predicted
  const bool* frozen_;
  Floats spare_;
};

// Brings what these threads have learnt in their private rows into the matrix.
void merge_private_rows(const Weights& weights, std::span<const int64_t> threads);

}  // namespace hogbatch
