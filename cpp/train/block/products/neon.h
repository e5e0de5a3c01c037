// NEON's dot product, from ARMv8.2. Both of its factors are signed.
#pragma once

#include <arm_neon.h>

#include "train/block/products/in_registers.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

struct Neon {
  static constexpr Limits kLimits{.largest_gradient = 127, .input_offset = 0};
  static constexpr int kTileVectors = 4;

  INLINE static Ints dot(Ints sums, Quads left, Quads right) {
    return Ints(vdotq_s32(int32x4_t(sums), int8x16_t(left), int8x16_t(right)));
  }
  INLINE static Ints dot(Quads left, Quads right) { return dot(Ints{}, left, right); }
  INLINE static Ints widen(Ints sums) { return sums; }
};

using Products = InRegisters<Neon>;

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
