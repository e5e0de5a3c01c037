#pragma once

#include <vector>

#include "train/window/kernel.h"

namespace hogbatch {

// The kernels that this CPU can run, fastest first.
const std::vector<const Kernel*>& available_kernels();

// The kernel that HOGBATCH_KERNEL names, or else the fastest.
const Kernel& active_kernel();

}  // namespace hogbatch
