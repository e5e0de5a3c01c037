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
    UNROLL for (const Range columns : tile.columns) {
      cover<Instructions::kTileVectors>(tile, columns, emit);
    }
  }

 private:
  template <int Vectors>
  INLINE static void cover(const Tile& tile, Range columns, const auto& emit) {
    for (; columns.begin + Vectors * kLanes <= columns.end; columns.begin += Vectors * kLanes) {
      Ints sums[kTileRows][Vectors] = {};
      UNROLL for (const Range lines : tile.lines) add_products(tile, lines, columns.begin, sums);
      UNROLL for (int r = 0; r < kTileRows; ++r) {
        UNROLL for (int v = 0; v < Vectors; ++v) {
          emit(r, columns.begin + v * kLanes, Instructions::widen(sums[r][v]));
        }
      }
    }
    if constexpr (Vectors > 1) cover<Vectors - 1>(tile, columns, emit);
  }

  template <int Vectors>
  INLINE static void add_products(const Tile& tile, Range lines, int64_t column,
                                  Ints (&sums)[kTileRows][Vectors]) {
    const Quad* left = tile.left[lines.begin] + tile.first_row;
    const Quad* right = tile.right[lines.begin] + column;
    const Quad* const end = tile.right[lines.end] + column;
    for (; right != end; left += tile.left.stride, right += tile.right.stride) {
      UNROLL for (int r = 0; r < kTileRows; ++r) {
        const Quads factor = filled<Quads>(left[r]);
        UNROLL for (int v = 0; v < Vectors; ++v) {
          sums[r][v] = Instructions::dot(sums[r][v], factor, load<Quads>(right + v * kLanes));
        }
      }
    }
  }
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
