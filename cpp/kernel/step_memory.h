// The memory that a step touches besides its own rows.
#pragma once

#include "kernel/kernel.h"
#include "kernel/loops.h"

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

struct Scratch {
  float* base;
  int64_t stride;

  explicit Scratch(const Step& step) : base(step.scratch), stride((step.dim + 15) & -16) {}
  float* row(int64_t i) const { return base + i * stride; }
};

INLINE inline void clear(float* row, int64_t dim) {
  for_columns<1>(dim, [&](auto columns) INLINE { columns.store(row, 0, Vec(0.f)); });
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
