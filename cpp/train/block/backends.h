#pragma once

#include <string_view>
#include <vector>

#include "train/block/block.h"

namespace hogbatch {

// The back ends that this CPU has the instructions for, fastest first. The last is the plain one.
const std::vector<const BlockBackend*>& available_backends();

// Throws if the CPU lacks the back end, or the operating system refuses it.
const BlockBackend& open_backend(std::string_view name);

}  // namespace hogbatch
