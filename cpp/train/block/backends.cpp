#include "train/block/backends.h"

#include <c10/util/Exception.h>

#if defined(__x86_64__)
#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>
#elif defined(__aarch64__)
#include <sys/auxv.h>
#endif

namespace hogbatch {
namespace {

#if defined(__x86_64__)
bool has_amx() {
  constexpr unsigned kTileAndInt8 = 1 << 24 | 1 << 25;
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (edx & kTileAndInt8) == kTileAndInt8;
}

// Linux lends a process the tile registers only on request, which then holds for all its threads.
bool may_use_amx() {
  constexpr int kRequestPermission = 0x1023, kTileData = 18;
  return syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
}
#endif

}  // namespace

const std::vector<const BlockBackend*>& available_backends() {
  static const auto backends = [] {
    std::vector<const BlockBackend*> found;
#if defined(__x86_64__)
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool vnni = avx2 && __builtin_cpu_supports("avx512vnni") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
    if (vnni && has_amx()) found.push_back(&amx::backend);
    if (vnni) found.push_back(&vnni::backend);
    if (avx2) found.push_back(&avx2::backend);
#elif defined(__aarch64__)
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) found.push_back(&neon::backend);
#endif
    found.push_back(&plain::backend);
    return found;
  }();
  return backends;
}

const BlockBackend& open_backend(std::string_view name) {
  for (const BlockBackend* backend : available_backends()) {
    if (backend->name != name) continue;
#if defined(__x86_64__)
    TORCH_CHECK_VALUE(backend != &amx::backend || may_use_amx(),
                      "the operating system refuses the use of AMX");
#endif
    return *backend;
  }
  TORCH_CHECK_VALUE(false, name, " is not a back end that this CPU can run");
}

}  // namespace hogbatch
