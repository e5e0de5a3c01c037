// What a back end multiplies. Each offers a class `Products`, which lives for one step:
//
//   kLimits      the numbers that its instructions can take
//   kTileRows    the rows of a Tile
//   dot, widen   sums += four products in each lane; and such sums as plain int32
//   multiply     hands a Tile of left.T @ right to emit(row, column, sums), a vector at a time
#pragma once

#include "train/block/lanes.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

struct Limits {
  float largest_value = 127;     // of a quantized row
  float largest_gradient = 255;  // of a quantized gradient
  int input_offset = 128;        // makes the inputs unsigned, where a left factor has to be
  int sum_bits = 32;             // sums wrap around beyond this
};

template <typename Item>
struct Grid {
  Item* data;
  int64_t stride;

  INLINE Item* operator[](int64_t line) const { return data + line * stride; }
};

struct Range {
  int64_t begin = 0;
  int64_t end = 0;
};

// A product may read lines up to a multiple of this, so `left` or `right` must be zero there.
constexpr int kLinesPerStep = 8;

// A product sums over lines. A line of `left` has a quad for each row of the result, and one of
// `right` for each column. Each of the two may come in two ranges.
struct Tile {
  Grid<Quad> left;
  Grid<Quad> right;
  int64_t first_row;
  Range lines[2];
  Range columns[2];  // whole vectors
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
