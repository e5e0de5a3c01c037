#include "train/window/dispatch.h"

#include <c10/util/Exception.h>
#include <strings.h>

#include <cstdlib>
#include <string>

namespace hogbatch {

const std::vector<const Kernel*>& available_kernels() {
  static const auto kernels = [] {
    std::vector<const Kernel*> found;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
                        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
    if (avx2 && avx512) found.push_back(&AVX512::kernel);
    if (avx2) found.push_back(&AVX2::kernel);
#elif defined(__aarch64__)
    found.push_back(&NEON::kernel);
#endif
    found.push_back(&DEFAULT::kernel);
    return found;
  }();
  return kernels;
}

const Kernel& active_kernel() {
  const char* wanted = std::getenv("HOGBATCH_KERNEL");
  if (wanted == nullptr || *wanted == '\0') return *available_kernels().front();
  std::string names;
  for (const Kernel* kernel : available_kernels()) {
    if (strcasecmp(wanted, kernel->name) == 0) return *kernel;
    names += std::string(names.empty() ? "" : ", ") + kernel->name;
  }
  TORCH_CHECK_VALUE(false, "HOGBATCH_KERNEL=", wanted,
                    " is not a kernel that this CPU can run. Unset it, or choose from: ", names);
}

}  // namespace hogbatch
