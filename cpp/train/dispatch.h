// Which of the compiled copies of the two steps this CPU can run.
#pragma once

#include <string_view>
#include <vector>

#include "train/block/block.h"
#include "train/window/kernel.h"

namespace hogbatch {

// The window step's kernels, fastest first.
const std::vector<const Kernel*>& available_kernels();

// The kernel that HOGBATCH_KERNEL names, or else the fastest.
const Kernel& active_kernel();

// The block step's back ends, fastest first. The last is the plain one.
const std::vector<const BlockBackend*>& available_backends();

// Throws if the CPU lacks the back end, or the operating system refuses it.
const BlockBackend& open_backend(std::string_view name);

}  // namespace hogbatch
