// The instructions of the VNNI back ends and of AMX. Tests define SOFTWARE_INSTRUCTIONS and put
// tests/step/software_instructions.h in their place, so that they run on any CPU.
#pragma once

#if !defined(SOFTWARE_INSTRUCTIONS)
#include <immintrin.h>
#endif

#include "train/block/products/product.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

struct Vnni {
  static constexpr Limits kLimits{};
  static constexpr int kTileVectors = kLanes == 16 ? 4 : 3;  // for 32 or 16 registers

  INLINE static Ints dot(Ints sums, Quads left, Quads right) {
#if defined(SOFTWARE_INSTRUCTIONS)
    return software_vpdpbusd(sums, left, right);
#else
    // The intrinsic makes GCC 12 copy every sum to another register and back.
    if constexpr (kLanes == 16) {
      asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(left), "v"(right));
    } else {  // the assembler would take the encoding of AVX-512, which these CPUs lack
      asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(left), "x"(right));
    }
    return sums;
#endif
  }
  INLINE static Ints dot(Quads left, Quads right) { return dot(Ints{}, left, right); }
  INLINE static Ints widen(Ints sums) { return sums; }
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
