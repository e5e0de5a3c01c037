#include "train/dispatch.h"

#include <c10/util/Exception.h>
#include <strings.h>

#include <cstdlib>
#include <string>

#if defined(__x86_64__)
#include <cpuid.h>
#include <sys/syscall.h>
#include <unistd.h>
#elif defined(__aarch64__)
#include <sys/auxv.h>
#endif

namespace hogbatch {
namespace {

// Each list is in order of speed.
struct Available {
  std::vector<const Kernel*> kernels;
  std::vector<const BlockBackend*> backends;
};

#if defined(__x86_64__)
bool has_amx() {
  constexpr unsigned kTileAndInt8 = 1 << 24 | 1 << 25;
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (edx & kTileAndInt8) == kTileAndInt8;
}

bool has_avx_vnni() {
  constexpr unsigned kAvxVnni = 1 << 4;
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid_count(7, 1, &eax, &ebx, &ecx, &edx) && (eax & kAvxVnni);
}

// Linux lends a process the tile registers only on request, which then holds for all its threads.
bool may_use_amx() {
  constexpr int kRequestPermission = 0x1023, kTileData = 18;
  return syscall(SYS_arch_prctl, kRequestPermission, kTileData) == 0;
}
#endif

Available ask_cpu() {
  Available found;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  const bool vnni = avx512 && __builtin_cpu_supports("avx512vnni");
  if (avx512) found.kernels.push_back(&AVX512::kernel);
  if (avx2) found.kernels.push_back(&AVX2::kernel);
  if (vnni && has_amx()) found.backends.push_back(&amx::backend);
  if (vnni) found.backends.push_back(&vnni::backend);
  if (avx2 && has_avx_vnni()) found.backends.push_back(&avxvnni::backend);
  if (avx2) found.backends.push_back(&avx2::backend);
#elif defined(__aarch64__)
  found.kernels.push_back(&NEON::kernel);
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) found.backends.push_back(&neon::backend);
#endif
  found.kernels.push_back(&DEFAULT::kernel);
  found.backends.push_back(&plain::backend);
  return found;
}

const Available& available() {
  static const Available found = ask_cpu();
  return found;
}

}  // namespace

const std::vector<const Kernel*>& available_kernels() {
  return available().kernels;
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

const std::vector<const BlockBackend*>& available_backends() {
  return available().backends;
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
