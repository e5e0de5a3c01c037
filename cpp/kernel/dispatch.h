#pragma once

#include <vector>

#include "kernel/kernel.h"

namespace hogbatch {

// The kernels that this CPU can run, fastest first.
const std::vector<const Kernel*>& available_kernels();

// The kernel that HOGBATCH_KERNEL names, or else the fastest.
const Kernel& active_kernel();

// The active kernel with bf16 products, or null where the CPU has none that are faster.
// See Note [bf16 products].
const Kernel* bf16_kernel();

}  // namespace hogbatch
