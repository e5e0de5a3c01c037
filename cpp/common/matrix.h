// A view of a float32 tensor whose rows are contiguous.
#pragma once

#include <cstdint>

namespace hogbatch {

struct Matrix {
  float* data;
  int64_t rows;
  int64_t dim;
  int64_t stride;

  float* row(int64_t id) const { return data + id * stride; }
};

}  // namespace hogbatch
