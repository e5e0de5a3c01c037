// How text crosses from the splitter to the steps: int32 ids, with this after each sentence.
#pragma once

#include <cstdint>

namespace hogbatch {

constexpr int32_t kSentenceEnd = -1;

}  // namespace hogbatch
