// Note [16-bit sums]
// AVX2 multiplies bytes into 16-bit lanes, and widening each result would halve its speed. So a
// whole product is summed in 16 bits, and the factors are scaled to fit: a row to a length of at
// most sqrt(2^15), which bounds any score, and a row of G by its sum. That leaves about six bits.
#pragma once

#include <immintrin.h>

#include "train/block/products/in_registers.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

struct Avx2 {
  // One instruction adds two products, which must fit in 16 bits without wrapping.
  static constexpr Limits kLimits{.largest_value = 63, .sum_bits = 16};
  static constexpr int kTileVectors = 3;

  INLINE static Ints dot(Quads left, Quads right) {
    return Ints(_mm256_maddubs_epi16(__m256i(left), __m256i(right)));
  }
  INLINE static Ints dot(Ints sums, Quads left, Quads right) {
    const Ints pairs = dot(left, right);
    // The intrinsic makes GCC 12 copy every sum to another register and back.
    asm("vpaddw %1, %0, %0" : "+x"(sums) : "x"(pairs));
    return sums;
  }
  INLINE static Ints widen(Ints sums) {
    return Ints(_mm256_madd_epi16(__m256i(sums), _mm256_set1_epi16(1)));
  }
};

using Products = InRegisters<Avx2>;

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
