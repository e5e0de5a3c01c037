// AMX: one instruction multiplies 16 rows of up to 64 bytes with 16 columns. It takes the numbers
// of the VNNI back end, so both give the same bits.
//
//   tiles 0 to 3   sums, 16 x 16 int32
//   tile 4         left, 16 rows of `depth` quads
//   tiles 5 to 7   right, `depth` lines of 16 quads
//
// A tile's depth is 16 lines for long products. A band's are short, and 8 spare it half the loads.
#pragma once

#include "train/block/products/vnni_instructions.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// GCC 12 does not know that tile instructions read and write memory.
INLINE inline void fence(const void* memory) {
  asm volatile("" : : "r"(memory) : "memory");
}

template <int Half>
constexpr int interleaved(int lane) {
  return Half * kLanes / 2 + lane / 2 + lane % 2 * kLanes;
}

class Products : public Vnni {
 public:
  static constexpr int kTileRows = 16;

  explicit Products(Quad* spare) : left_tiles_(spare) {}
  ~Products() { _tile_release(); }

  static int64_t spare_quads(int64_t most_lines) {
    return (most_lines + 2 * kFullDepth) * kTileRows;
  }

  // Each batch of sums is emitted while the tiles work on the next.
  INLINE void multiply(const Tile& tile, const auto& emit) const {
    const bool is_long = tile.lines[0].end - tile.lines[0].begin > kHalfDepth;
    configure(is_long ? kFullDepth : kHalfDepth);
    is_long ? transpose_left<kFullDepth>(tile) : transpose_left<kHalfDepth>(tile);
    Ints sums[kTileRows][kBatch][1];
    int64_t stored_column = 0, stored_vectors = 0;
    const auto emit_stored = [&]() INLINE {
      for (int r = 0; r < kTileRows; ++r) {
        UNROLL for (int v = 0; v < kBatch; ++v) {
          if (v < stored_vectors) emit(r, stored_column + v * kLanes, sums[r][v]);
        }
      }
    };
    for (const Range columns : tile.columns) {
      for (int64_t column = columns.begin; column < columns.end; column += kBatch * kLanes) {
        const int64_t vectors = smaller<int64_t>(kBatch, (columns.end - column) / kLanes);
        fence(sums);
        find_sums(tile, column, vectors);
        if (stored_vectors > 0) emit_stored();
        fence(sums);
        _tile_stored(0, sums[0][0], sizeof sums[0]);
        if (vectors > 1) _tile_stored(1, sums[0][1], sizeof sums[0]);
        if (vectors > 2) _tile_stored(2, sums[0][2], sizeof sums[0]);
        if (vectors > 3) _tile_stored(3, sums[0][3], sizeof sums[0]);
        fence(sums);
        stored_column = column;
        stored_vectors = vectors;
      }
    }
    emit_stored();
  }

 private:
  static constexpr int kBatch = 4;
  static constexpr int kFullDepth = 16, kHalfDepth = 8;

  // Other code on this thread may have configured the tiles in its own way since the last step.
  // Within a step, the depth changes about once.
  INLINE void configure(uint8_t depth) const {
    if (std::exchange(depth_, depth) == depth) return;
    struct alignas(64) {
      uint8_t palette = 1;
      uint8_t reserved[15] = {};
      uint16_t bytes_per_row[16] = {64, 64, 64, 64, 0, 64, 64, 64};
      uint8_t rows[16] = {16, 16, 16, 16, 16};
    } config;
    config.bytes_per_row[4] = depth * sizeof(Quad);
    config.rows[5] = config.rows[6] = config.rows[7] = depth;
    fence(&config);
    _tile_loadconfig(&config);
  }

  // AMX wants a row's quads side by side. Interleaving the lines again and again puts them so.
  template <int Depth>
  INLINE void transpose_left(const Tile& tile) const {
    Quad* to = left_tiles_;
    for (const Range lines : tile.lines) {
      for (int64_t line = lines.begin; line < lines.end; line += Depth) {
        Quads now[Depth], next[Depth];
        UNROLL for (int i = 0; i < Depth; ++i) {
          now[i] =
              line + i < lines.end ? load<Quads>(tile.left[line + i] + tile.first_row) : Quads{};
        }
        UNROLL for (int round = 1; round < Depth; round *= 2) {
          UNROLL for (int i = 0; i < Depth / 2; ++i) {
            next[2 * i] = shuffle<interleaved<0>>(now[i], now[i + Depth / 2]);
            next[2 * i + 1] = shuffle<interleaved<1>>(now[i], now[i + Depth / 2]);
          }
          UNROLL for (int i = 0; i < Depth; ++i) now[i] = next[i];
        }
        UNROLL for (int i = 0; i < Depth; ++i, to += kLanes) store(to, now[i]);
      }
    }
  }

  // A tile's number is part of the instruction, so there can be no loop over them.
  INLINE void find_sums(const Tile& tile, int64_t column, int64_t vectors) const {
    _tile_zero(0);
    _tile_zero(1);
    _tile_zero(2);
    _tile_zero(3);
    const int64_t line_bytes = tile.right.stride * sizeof(Quad);
    const Quad* left = left_tiles_;
    for (const Range lines : tile.lines) {
      for (int64_t line = lines.begin; line < lines.end; line += depth_) {
        const Quad* const right = tile.right[line] + column;
        _tile_loadd(4, left, depth_ * sizeof(Quad));
        left += kTileRows * depth_;
        _tile_loadd(5, right, line_bytes);
        _tile_dpbusd(0, 4, 5);
        if (vectors == 1) continue;
        _tile_loadd(6, right + kLanes, line_bytes);
        _tile_dpbusd(1, 4, 6);
        if (vectors == 2) continue;
        _tile_loadd(7, right + 2 * kLanes, line_bytes);
        _tile_dpbusd(2, 4, 7);
        if (vectors == 3) continue;
        _tile_loadd(5, right + 3 * kLanes, line_bytes);
        _tile_dpbusd(3, 4, 5);
      }
    }
  }

  Quad* left_tiles_;
  mutable int depth_ = 0;
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
