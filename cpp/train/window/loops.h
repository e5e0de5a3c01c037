// Loops that hand their body its size at compile time, so that its vectors stay in registers.
#pragma once

#include <cstdint>
#include <type_traits>

#include "train/window/simd.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

// Calls body.operator()<value>(), for a value from 1 to Max.
template <int Max, typename Body>
INLINE inline auto with_constant(int64_t value, const Body& body) {
  if constexpr (Max > 1) {
    if (value < Max) return with_constant<Max - 1>(value, body);
  }
  return body.template operator()<Max>();
}

template <int Value>
using Constant = std::integral_constant<int, Value>;

// Covers `count` items with calls of body.operator()<Size>(first). The last Size may be smaller.
template <int Size, typename Body>
INLINE inline void for_pieces(int64_t count, const Body& body) {
  for (int64_t first = 0; first < count; first += Size) {
    with_constant<Size>(count - first,
                        [&]<int Last>() INLINE { body.template operator()<Last>(first); });
  }
}

template <int Size, int Count, typename Body>
INLINE inline void for_pieces(Constant<Count>, const Body& body) {
  constexpr int kRest = Count % Size, kWhole = Count - kRest;
  if constexpr (kWhole > 0) {
    UNROLL for (int first = 0; first < kWhole; first += Size) body.template operator()<Size>(first);
  }
  if constexpr (kRest > 0) body.template operator()<kRest>(kWhole);
}

// `Count` vectors of a row, from column `start`. A row's last vector may be partial.
template <int Count, bool Partial = false>
struct Columns {
  static constexpr int count = Count;
  int64_t start;
  int64_t partial_lanes = 0;

  // Hidden from GCC, which would otherwise give each vector's offset a register or a stack slot.
  template <typename Float>
  INLINE Float* at(Float* row) const {
    Float* first = row + start;
    if constexpr (Count > 2) asm("" : "+r"(first));
    return first;
  }
  INLINE Vec load(const float* row, int i) const {
    return Partial ? Vec::loadu(at(row), partial_lanes) : Vec::loadu(at(row) + i * kLanes);
  }
  INLINE void store(float* row, int i, Vec value) const {
    Partial ? value.store(at(row), partial_lanes) : value.store(at(row) + i * kLanes);
  }
  INLINE void add(float* row, int i, Vec value) const { store(row, i, load(row, i) + value); }
  INLINE void prefetch(const float* row) const {
    if (Count * kLanes < 16 && start % 16 != 0) return;  // once per cache line
    UNROLL for (int i = 0; i < Count * kLanes; i += 16) __builtin_prefetch(at(row) + i, 1);
  }
};

// As many vectors as stay in 16 registers, which is a whole row of the usual length.
constexpr int kWideStrip = 13;

// Covers `dim` columns with calls of body(Columns), each at most Width vectors wide.
template <int Width, typename Body>
INLINE inline void for_columns(int64_t dim, const Body& body) {
  const int64_t whole = dim & -int64_t{kLanes};
  int64_t start = 0;
  for (; start + Width * kLanes <= whole; start += Width * kLanes) body(Columns<Width>{start});
  if constexpr (Width > 1) {
    if (start < whole) {
      with_constant<Width - 1>((whole - start) / kLanes,
                               [&]<int Count>() INLINE { body(Columns<Count>{start}); });
    }
  }
  if (whole < dim) [[unlikely]] {
    body(Columns<1, true>{whole, dim - whole});
  }
}

}  // namespace
}  // namespace hogbatch::CPU_CAPABILITY
