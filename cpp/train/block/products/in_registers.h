// Products on vector instructions: a tile of sums stays in registers, and `left` is broadcast.
#pragma once

#include "train/block/products/product.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// `Instructions` gives dot, widen, kLimits and kTileVectors.
template <typename Instructions>
struct InRegisters : Instructions {
  static constexpr int kTileRows = kGroup;

  explicit InRegisters(Quad*) {}
  static int64_t spare_quads(int64_t) { return 0; }

  INLINE void multiply(const Tile& tile, const auto& emit) const {
    constexpr int kVectors = Instructions::kTileVectors;
    const auto [columns, more] = tile.columns;
    // A band is often one vector wide, and then shares a pass with the last of the negatives.
    if (more.end - more.begin == kLanes) return cover<kVectors, true>(tile, columns, emit);
    UNROLL for (const Range range : tile.columns) cover<kVectors, false>(tile, range, emit);
  }

 private:
  // With `Joins`, the last pass also takes the one vector of the tile's second range of columns.
  template <int Vectors, bool Joins>
  INLINE static void cover(const Tile& tile, Range columns, const auto& emit) {
    for (; columns.begin + Vectors * kLanes <= columns.end; columns.begin += Vectors * kLanes) {
      if (Joins && Vectors < Instructions::kTileVectors) {
        return pass<Vectors, 1>(tile, columns.begin, emit);
      }
      pass<Vectors, 0>(tile, columns.begin, emit);
    }
    if constexpr (Vectors > 1) {
      cover<Vectors - 1, Joins>(tile, columns, emit);
    } else if constexpr (Joins) {
      pass<1, 0>(tile, tile.columns[1].begin, emit);
    }
  }

  template <int Vectors, int Joined>
  INLINE static void pass(const Tile& tile, int64_t column, const auto& emit) {
    Ints sums[kTileRows][Vectors], joined[kTileRows][1];
    const int64_t jump = tile.columns[1].begin - column;
    // A band has few lines, so it pays that the first has no sums to clear or add to.
    const auto add_line = [&]<bool IsFirst>(const Quad* left, const Quad* right) INLINE {
      UNROLL for (int r = 0; r < kTileRows; ++r) {
        const Quads factor = filled<Quads>(left[r]);
        const auto add = [&](Ints& sum, int64_t at) INLINE {
          const Quads other = load<Quads>(right + at);
          sum = IsFirst ? Instructions::dot(factor, other) : Instructions::dot(sum, factor, other);
        };
        UNROLL for (int v = 0; v < Vectors; ++v) add(sums[r][v], v * kLanes);
        if (Joined) add(joined[r][0], jump);
      }
    };
    UNROLL for (int range = 0; range < 2; ++range) {
      const Range lines = tile.lines[range];
      const Quad* left = tile.left[lines.begin] + tile.first_row;
      const Quad* right = tile.right[lines.begin] + column;
      const Quad* const end = tile.right[lines.end] + column;
      const auto next_line = [&]() INLINE { left += tile.left.stride, right += tile.right.stride; };
      if (range == 0) add_line.template operator()<true>(left, right), next_line();
      for (; right != end; next_line()) add_line.template operator()<false>(left, right);
    }
    UNROLL for (int r = 0; r < kTileRows; ++r) {
      UNROLL for (Ints& sum : sums[r]) sum = Instructions::widen(sum);
      emit(r, column, sums[r]);
      if (!Joined) continue;
      joined[r][0] = Instructions::widen(joined[r][0]);
      emit(r, column + jump, joined[r]);
    }
  }
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
