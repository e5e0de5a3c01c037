// The instructions of the VNNI and AMX back ends. Tests define SOFTWARE_INSTRUCTIONS and put
// tests/step/software_instructions.h in their place, so that both run on any CPU.
#pragma once

#if !defined(SOFTWARE_INSTRUCTIONS)
#include <immintrin.h>
#endif

#include "train/block/products/product.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

struct Vnni {
  static constexpr Limits kLimits{};
  static constexpr int kTileVectors = 4;

  INLINE static Ints dot(Ints sums, Quads left, Quads right) {
#if defined(SOFTWARE_INSTRUCTIONS)
    return software_vpdpbusd(sums, left, right);
#else
    // The intrinsic makes GCC 12 copy every sum to another register and back.
    asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(left), "v"(right));
    return sums;
#endif
  }
  INLINE static Ints widen(Ints sums) { return sums; }
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
