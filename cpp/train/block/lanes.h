// Vectors of the back end's width, on the compiler's own vector types. Only the products need
// instructions by name, so the rest of the step runs, and can be tested, on any CPU.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#include "common/inlining.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

constexpr int kLanes = BLOCK_LANES;
constexpr int kFloatsPerLine = 16;

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Bytes = uint8_t __attribute__((vector_size(4 * kLanes)));
// A quad is four 8-bit numbers that one instruction multiplies with four others, and adds up.
using Quad = uint32_t;
using Quads = Quad __attribute__((vector_size(4 * kLanes)));

// Rows are taken four at a time, because a quad holds four.
constexpr int kGroup = 4;

constexpr int64_t round_up(int64_t value, int64_t multiple) {
  return (value + multiple - 1) / multiple * multiple;
}

// Covers a row with calls of body.operator()<Vectors>(column), a cache line at a time if it can.
INLINE inline void for_lines(int64_t dim, const auto& body) {
  int64_t column = 0;
  for (; column + kFloatsPerLine <= dim; column += kFloatsPerLine) {
    body.template operator()<kFloatsPerLine / kLanes>(column);
  }
  for (; kLanes < kFloatsPerLine && column < dim; column += kLanes) {
    body.template operator()<1>(column);
  }
}

template <typename Vector>
INLINE inline Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

// Unlike memcpy, this tells the compiler that it changes no pointer and no size.
template <typename Item, typename Vector>
INLINE inline void store(Item* to, Vector vector) {
  typedef Item Unaligned __attribute__((vector_size(sizeof(Vector)), aligned(alignof(Item))));
  *reinterpret_cast<Unaligned*>(to) = vector;
}

template <typename Vector, typename Item>
INLINE inline Vector filled(Item value) {
  return value - Vector{};
}

template <typename Value>
INLINE inline Value larger(Value a, Value b) {
  return a > b ? a : b;
}

template <typename Value>
INLINE inline Value smaller(Value a, Value b) {
  return a < b ? a : b;
}

INLINE inline Floats to_floats(Ints values) {
  return __builtin_convertvector(values, Floats);
}

INLINE inline Floats magnitude(Floats values) {
  return Floats(Ints(values) & INT32_MAX);
}

// Numbers that are not negative sort as their bits do, and a NaN counts as the largest.
INLINE inline Floats larger_magnitude(Floats a, Floats b) {
  return Floats(larger(Ints(a), Ints(b)));
}

INLINE inline Floats square_root(Floats values) {
  for (int i = 0; i < kLanes; ++i) values[i] = __builtin_sqrtf(values[i]);
  return values;
}

INLINE inline Ints lane_numbers() {
  return []<int... Lane>(std::integer_sequence<int, Lane...>) {
    return Ints{Lane...};
  }(std::make_integer_sequence<int, kLanes>());
}

// Lane i of the result is lane Source(i) of `a` followed by `b`.
template <auto Source, typename Vector>
INLINE inline Vector shuffle(Vector a, Vector b) {
  return [&]<int... Lane>(std::integer_sequence<int, Lane...>) INLINE {
    return __builtin_shufflevector(a, b, Source(Lane)...);
  }(std::make_integer_sequence<int, sizeof(Vector) / sizeof(a[0])>());
}

// Each four lanes of the result are the lanes Parity and 2 + Parity of a's four, then of b's.
template <int Parity>
constexpr int every_other(int lane) {
  return lane / 4 * 4 + lane % 2 * 2 + Parity + lane % 4 / 2 * kLanes;
}

template <int Distance>
constexpr int partner(int lane) {
  return lane ^ Distance;
}

// Combines the lanes that are a multiple of four apart.
template <int Distance = kGroup, typename Vector>
INLINE inline Vector fold_groups(Vector vector, auto combine) {
  if constexpr (Distance == kLanes) {
    return vector;
  } else {
    const Vector partners = shuffle<partner<Distance>>(vector, vector);
    return fold_groups<2 * Distance>(combine(vector, partners), combine);
  }
}

// Lane r of the result combines all the lanes of rows[r], for r < 4.
INLINE inline Floats fold_each(const Floats (&rows)[kGroup], auto combine) {
  const auto pairs = [&](Floats a, Floats b) INLINE {
    return combine(shuffle<every_other<0>>(a, b), shuffle<every_other<1>>(a, b));
  };
  return fold_groups(pairs(pairs(rows[0], rows[1]), pairs(rows[2], rows[3])), combine);
}

constexpr auto kSum = [](auto a, auto b) INLINE { return a + b; };
constexpr auto kPeak = [](Floats a, Floats b) INLINE { return larger_magnitude(a, b); };

// Stores the four lanes from `First`.
template <int First = 0, typename Item, typename Vector>
INLINE inline void store_four(Item* to, Vector vector) {
  store(to, __builtin_shufflevector(vector, vector, First, First + 1, First + 2, First + 3));
}

// Stores each four lanes in a line of their own.
template <int First = 0>
INLINE inline void store_down(Quad* to, int64_t stride, Quads vector) {
  store_four<First>(to, vector);
  if constexpr (First + 4 < kLanes) store_down<First + 4>(to + stride, stride, vector);
}

// Rounds four rows of numbers from 0 to 255 (once `Offset` is added) into a quad for each lane.
template <int Offset>
INLINE inline Quads round_to_quads(const auto& row) {
  // In a float of this size the last bit is worth 1, so the addition rounds.
  constexpr float kRounder = 0x1p23f;
  constexpr Quad kRounderBits = 0x4B000000;
  const auto bits = [&](int r) INLINE { return Quads(row(r) + (kRounder + Offset)); };
  return ((bits(0) - kRounderBits) + (bits(1) << 8)) + ((bits(2) << 16) + (bits(3) << 24));
}

constexpr int transposed_byte(int byte) {
  return byte / 16 * 16 + byte % 4 * 4 + byte % 16 / 4;
}

// Turns quads that run down four rows into quads that run along them: each four lanes then hold
// four columns of row 0, of row 1, of row 2 and of row 3.
INLINE inline Quads along_rows(Quads down_rows) {
  return Quads(shuffle<transposed_byte>(Bytes(down_rows), Bytes(down_rows)));
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
