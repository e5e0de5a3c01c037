// The one layout of an int8 step's scratch memory.
//
// The inputs are one side of every product, and the outputs the other: first the negatives, then
// from `first_target` the targets. Each side is padded with rows of zeros.
#pragma once

#include "train/block/block.h"

// clang-format off
#define QUOTED(text) #text
#define EXPANDED_AND_QUOTED(text) QUOTED(text)
#include EXPANDED_AND_QUOTED(train/block/products/BLOCK_BACKEND.h)
// clang-format on

namespace hogbatch::BLOCK_BACKEND {
namespace {

constexpr Limits kLimits = Products::kLimits;
constexpr int kTileRows = Products::kTileRows;
// No vector and no tile has more rows.
constexpr int kPadding = 16;

// Hands out memory in whole cache lines. Without any, it only counts.
class Arena {
 public:
  explicit Arena(char* memory) : memory_(memory) {}

  template <typename Item>
  Item* take(int64_t count) {
    const int64_t start = std::exchange(used_, used_ + round_up(count * sizeof(Item), 64));
    return memory_ ? reinterpret_cast<Item*>(memory_ + start) : nullptr;
  }
  // An odd number of cache lines apart, lines do not compete for a few sets of the cache.
  template <typename Item>
  Grid<Item> take_grid(int64_t lines, int64_t length) {
    const int64_t stride = round_up(length, kFloatsPerLine) | kFloatsPerLine;
    return {take<Item>(lines * stride), stride};
  }
  int64_t used() const { return used_; }

 private:
  char* memory_;
  int64_t used_ = 0;
};

// The inputs or the outputs. Arrays have an item for each of its rows.
struct Side {
  Side(Arena& arena, int64_t count, int64_t others, int64_t dim)
      : ids(arena.take<int32_t>(count)),
        values(arena.take<const float*>(count)),
        results(arena.take<float*>(count)),
        upcoming(arena.take<const float*>(count)),
        quantized(arena.take_grid<Quad>(count / kGroup + kSpareLines, dim)),
        transposed(arena.take_grid<Quad>(dim / kGroup + kSpareLines, count)),
        scale(arena.take<float>(count)),
        square(arena.take<float>(count)),
        peak(arena.take<float>(count)),
        total(arena.take<float>(count)),
        bound(arena.take<float>(count)),
        occurrences(arena.take<float>(count)),
        gradient_multiplier(arena.take<float>(count)),
        gradients(arena.take_grid<Quad>(others / kGroup, count)),
        factor(arena.take<float>(count)) {}

  // As in BlockRows.
  int32_t* ids;
  const float** values;
  float** results;
  const float** upcoming;

  Grid<Quad> quantized;   // [group][column]: the right factor of the other side's update
  Grid<Quad> transposed;  // [four columns][row]: a factor of the scores
  float* scale;           // what 1 stands for in the quantized row
  float* square;          // the row's squared length
  float* peak;            // the largest of the row's gradients, each times the other row's scale
  float* total;           // their sum
  float* bound;           // the sum of its gradients, each times the other row's square
  float* occurrences;     // of the row on this side
  float* gradient_multiplier;  // brings those gradients into 8 bits
  Grid<Quad> gradients;  // [group of the other side][row]: the left factor of this side's update
  float* factor;         // from the sums of that product to the update
};

// A later occurrence of a row, and its first.
struct Repeat {
  int32_t row;
  int32_t first;
};

// A hash table of this size is so sparse that the first slot is nearly always the right one.
constexpr int64_t slots_for(int64_t rows) {
  return int64_t{16} << (63 - __builtin_clzll(rows));
}

struct Workspace {
  Workspace(Arena& arena, const BlockShape& room)
      : dim(room.dim),
        first_target(round_up(room.negatives, kPadding)),
        most_inputs(round_up(room.inputs, kPadding) + kPadding),
        most_outputs(first_target + most_inputs + round_up(2 * room.reach, kPadding)),
        inputs(arena, most_inputs, most_outputs, dim),
        outputs(arena, most_outputs, most_inputs, dim),
        bands(arena.take<Band>(most_inputs)),
        offsets(arena.take<int32_t>(most_outputs)),
        pairs(arena.take_grid<float>(most_inputs, most_outputs)),
        copies(arena.take<float>(2 * kGroup * dim)),
        slots(arena.take<int32_t>(slots_for(most_outputs))),
        repeats(arena.take<Repeat>(most_outputs)),
        zeros(arena.take<float>(dim)),
        discarded(arena.take<float>(dim)),
        spare(arena.take<Quad>(Products::spare_quads(larger(dim, most_outputs) / kGroup))) {}

  int64_t dim;
  int64_t first_target;
  int64_t most_inputs;
  int64_t most_outputs;
  Side inputs;
  Side outputs;
  Band* bands;
  int32_t* offsets;   // what Limits::input_offset adds to each output's scores
  Grid<float> pairs;  // [input][output]: first the sums behind the scores, then the gradients
  float* copies;      // of two groups of rows, while they are quantized
  int32_t* slots;     // finds the repeats
  Repeat* repeats;
  float* zeros;      // the values of a padding row
  float* discarded;  // and its update
  Quad* spare;       // for the back end
};

// The outputs that `count` inputs from `first` meet: all negatives, and their part of the band.
struct Outputs {
  Range negatives;
  Range targets;

  INLINE Outputs(const Block& block, const Workspace& space, int64_t first, int count, int multiple)
      : negatives{0, round_up(block.negatives, multiple)},
        targets{space.first_target + first,
                space.first_target + first + round_up(count + 2 * block.reach, multiple)} {}
};

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
