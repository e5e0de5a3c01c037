// What a back end multiplies. Each offers a class `Products`, which lives for one step:
//
//   kLimits      the numbers that its instructions can take
//   kTileRows    the rows of a Tile
//   dot, widen   four products in each lane, added to any sums; and sums as plain int32
//   multiply     hands a Tile of left.T @ right to emit(row, column, sums), some vectors at once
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

// A product may read this many lines of `right` beyond a range, which it multiplies with zeros.
constexpr int kSpareLines = 16;

// A product sums over lines. A line of `left` has a quad for each row of the result, and one of
// `right` for each column. Each of the two may come in two ranges.
struct Tile {
  Grid<Quad> left;
  Grid<Quad> right;
  int64_t first_row;
  Range lines[2];    // the first is not empty
  Range columns[2];  // whole vectors
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
