// The memory that a step touches besides its own rows.
#pragma once

#include "train/window/kernel.h"
#include "train/window/loops.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

// Rows to prefetch. A pass asks for them a few columns at a time, between its products.
struct Upcoming {
  const float* const* rows;
  int64_t count;

  INLINE void prefetch(auto columns) const {
    for (int64_t i = 0; i < count; ++i) columns.prefetch(rows[i]);
  }
};

// The layout of Step::scratch: a spare row, a new value for each of `inputs` rows, G, and its
// labels.
class Scratch {
 public:
  Scratch(const Step& step, int64_t inputs)
      : base_(step.scratch),
        stride_((step.dim + 15) & -16),
        inputs_(inputs),
        pairs_(inputs * step.num_out) {}

  float* spare_row() const { return base_; }
  float* new_input(int64_t n) const { return base_ + (1 + n) * stride_; }
  float* g() const { return new_input(inputs_); }
  // G is written in whole vectors, and padded with one more.
  float* labels() const { return g() + ((pairs_ + 31) & -16); }

 private:
  float* base_;
  int64_t stride_;
  int64_t inputs_;
  int64_t pairs_;
};

INLINE inline void clear(float* row, int64_t dim) {
  for_columns<1>(dim, [&](auto columns) INLINE { columns.store(row, 0, Vec(0.f)); });
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
