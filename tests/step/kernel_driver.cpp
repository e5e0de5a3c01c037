// Runs a kernel without libtorch, so that another CPU's kernel can be tested under qemu-user.
// It reads steps from standard input and writes the results. test_other_cpus.py has the layout.
#include <cmath>
#include <cstdio>
#include <vector>

#include "train/window/kernel.h"

#if defined(__aarch64__)
#include <arm_neon.h>

// at::vec names this for arguments that the kernel never passes. libtorch would provide it.
extern "C" float32x4_t Sleef_expf4_u10(float32x4_t) {
  return vdupq_n_f32(NAN);
}
#endif

template <typename T>
std::vector<T> take(size_t count) {
  std::vector<T> values(count);
  values.resize(std::fread(values.data(), sizeof(T), count, stdin));
  return values;
}

int main() {
  const hogbatch::Kernel& kernel = hogbatch::CPU_CAPABILITY::kernel;
  const hogbatch::StepFunction functions[] = {kernel.hogbatch, kernel.cbow, kernel.hogwild};
  for (std::vector<int64_t> sizes; !(sizes = take<int64_t>(5)).empty();) {
    const int64_t rows = sizes[1], dim = sizes[2], num_in = sizes[3], num_out = sizes[4];
    const auto ids = take<int64_t>(num_in + num_out);
    auto values = take<float>(2 * rows * dim + 1);  // w_in, w_out, and lr, which the loss replaces
    std::vector<float*> pointers;
    for (const int64_t id : ids) pointers.push_back(&values[id * dim]);
    std::vector<float> scratch(hogbatch::scratch_floats(dim, num_in, num_out));
    values.back() = functions[sizes[0]]({&pointers[0], num_in, &pointers[num_in], num_out, 1,
                                         &pointers[0], 1, dim, values.back(), true, &scratch[0]});
    std::fwrite(values.data(), sizeof(float), values.size(), stdout);
  }
}
