// Measures what bounds training: the FP32 multiply-add peak, and read-modify-write of random rows.
// Usage: machine ROWS DIM. Prints GFLOP/s and rows/s, over all OpenMP threads.
#include <omp.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#if defined(__AVX512F__)
constexpr int kBytes = 64, kChains = 24;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kChains = 12;
#else
constexpr int kBytes = 16, kChains = 24;
#endif
using Vector = float __attribute__((vector_size(kBytes)));
constexpr int kLanes = kBytes / sizeof(float);

// The best rate of several tries, with every thread doing `units` of work in each.
template <typename Work>
double best_rate(double units, Work work) {
  double best = 0;
  for (int attempt = 0; attempt < 5; ++attempt) {
    const double start = omp_get_wtime();
#pragma omp parallel
    work();
    best = std::max(best, units * omp_get_max_threads() / (omp_get_wtime() - start));
  }
  return best;
}

double flops() {
  constexpr int64_t kRounds = 20'000'000;
  return best_rate(2.0 * kRounds * kChains * kLanes, [] {
    static volatile float opaque = 0.5f;
    const Vector factor = Vector{} + opaque;
    Vector chains[kChains];
    for (Vector& chain : chains) chain = Vector{} + opaque;
    for (int64_t i = 0; i < kRounds; ++i) {
#pragma GCC unroll 24
      for (Vector& chain : chains) chain = chain * factor + factor;
    }
    for (const Vector& chain : chains) opaque = chain[0];
  });
}

double random_rows(int64_t rows, int64_t dim) {
  constexpr int kVisits = 2'000'000, kAhead = 4;
  const int64_t stride = (dim + 15) / 16 * 16, bytes = rows * stride * sizeof(float);
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  madvise(memory, bytes, MADV_HUGEPAGE);
  float* matrix = static_cast<float*>(memory);
  std::fill_n(matrix, rows * stride, 0.f);
  return best_rate(kVisits, [&] {
    std::minstd_rand random(omp_get_thread_num() * 7919 + 1);
    std::vector<float*> ring(kAhead, matrix);
    for (int i = 0; i < kVisits; ++i) {
      float* row = ring[i % kAhead];
      float* later = ring[i % kAhead] = matrix + random() % rows * stride;
      for (int64_t d = 0; d < stride; d += kLanes) {
        __builtin_prefetch(later + d, 1);
        *reinterpret_cast<Vector*>(row + d) += 1.f;
      }
    }
  });
}

int main(int, char** argv) {
  std::printf("%f %f\n", flops() / 1e9, random_rows(std::atoll(argv[1]), std::atoll(argv[2])));
}
