// Vector building blocks for the kernels, and all that differs between instruction sets.
#pragma once

#if defined(CPU_CAPABILITY_DEFAULT)
#include <ATen/cpu/vec/vec_base.h>
#else
#include <ATen/cpu/vec/vec.h>
#endif

#include "common/inlining.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

using Vec = at::vec::Vectorized<float>;
constexpr int kLanes = Vec::size();

// A tile is 6 x kDepth vectors, which with its operands fills the 32 or 16 registers.
#if defined(CPU_CAPABILITY_AVX512) || defined(CPU_CAPABILITY_NEON)
constexpr int kDepth = 4;
#elif defined(CPU_CAPABILITY_AVX2)
constexpr int kDepth = 2;
#else
constexpr int kDepth = 1;
#endif

// One level of sum_each's tree. On x86, levels up to Span 4 stay within 128 bits, which is cheaper.
template <int Span>
INLINE inline Vec add_pairs(Vec a, Vec b) {
#if defined(CPU_CAPABILITY_AVX512)
  if (Span <= 4) return _mm512_shuffle_ps(a, b, 0x88) + _mm512_shuffle_ps(a, b, 0xDD);
  return _mm512_shuffle_f32x4(a, b, 0x88) + _mm512_shuffle_f32x4(a, b, 0xDD);
#elif defined(CPU_CAPABILITY_AVX2)
  if (Span <= 4) return _mm256_shuffle_ps(a, b, 0x88) + _mm256_shuffle_ps(a, b, 0xDD);
  return _mm256_permute2f128_ps(a, b, 0x20) + _mm256_permute2f128_ps(a, b, 0x31);
#elif defined(CPU_CAPABILITY_NEON)
  return vpaddq_f32(a, b);
#else
  const auto [even, odd] = at::vec::deinterleave2(a, b);
  return even + odd;
#endif
}

// Lane i of the result is the sum of all lanes of vectors[i], for i < Count <= kLanes.
template <int Count, int Span = kLanes>
INLINE inline Vec sum_each(const Vec* vectors) {
  if constexpr (Span == 1) {
    return vectors[0];
  } else if constexpr (Count <= Span / 2) {
    const Vec half = sum_each<Count, Span / 2>(vectors);
    return add_pairs<Span>(half, half);
  } else {
    return add_pairs<Span>(sum_each<Span / 2, Span / 2>(vectors),
                           sum_each<Count - Span / 2, Span / 2>(vectors + Span / 2));
  }
}

INLINE inline float first_lane(Vec vector) {
  float lanes[kLanes];
  vector.store(lanes);
  return lanes[0];
}

INLINE inline float sum_lanes(Vec vector) {
  return first_lane(sum_each<1>(&vector));
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
