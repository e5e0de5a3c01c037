// The memory that a thread needs to call a kernel.
#pragma once

#include <c10/core/CPUAllocator.h>

#include <cstdint>
#include <vector>

#include "common/matrix.h"
#include "train/window/kernel.h"

namespace hogbatch {

// Uninitialised floats on a 64-byte boundary.
class Floats {
 public:
  explicit Floats(int64_t count)
      : memory_(c10::GetCPUAllocator()->allocate(count * sizeof(float))) {}
  float* get() const { return static_cast<float*>(memory_.get()); }

 private:
  c10::DataPtr memory_;
};

// Row pointers are copied this many at a time, so their arrays have this much room at the end.
constexpr int32_t kSpareRows = 8;

// The buffers behind one thread's Step.
struct StepBuffers {
  StepBuffers(int64_t dim, int64_t max_in, int64_t max_out)
      : in(max_in + kSpareRows),
        out(max_out + kSpareOutputs),
        upcoming(max_out + 2),
        scratch(scratch_floats(dim, max_in, max_out)),
        dim(dim) {}

  // A step with no rows yet.
  Step start(float lr, bool wants_loss) {
    return {.in = in.data(),
            .out = out.data(),
            .upcoming = upcoming.data(),
            .dim = dim,
            .lr = lr,
            .wants_loss = wants_loss,
            .scratch = scratch.get()};
  }

  std::vector<float*> in, out;
  std::vector<const float*> upcoming;
  Floats scratch;
  int64_t dim;
};

}  // namespace hogbatch
