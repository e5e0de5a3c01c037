// The block step on 8-bit products; block.h has the legend. This file is compiled once for each
// back end, with BLOCK_BACKEND the name of its header in products/, and BLOCK_LANES its width.
//
// Only the factors of the products are quantized. The weights, and what is added to them, stay
// float32.
#include "train/block/gradients.h"
#include "train/block/quantize.h"
#include "train/block/sum_rows.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// Copies the rows to side.rows[first], and pads them as far as any pass may look.
void place_rows(const Workspace& space, const Side& side, int64_t first, int64_t end,
                const BlockRow* rows, int64_t count) {
  std::memcpy(side.rows + first, rows, count * sizeof(BlockRow));
  for (int64_t row = first + count; row < end; ++row) {
    side.rows[row] = {space.zeros, space.zeros, space.discarded, space.zeros, 0};
  }
}

void clear_gathered(const Side& side, int64_t rows) {
  for (float* array : {side.peak, side.total, side.bound})
    std::memset(array, 0, rows * sizeof(float));
}

// A group writes the gradients of its own band. A taller tile reads beyond that.
void clear_gradients(const Side& side, int64_t others) {
  if (kTileRows == kGroup) return;
  std::memset(side.gradients[0], 0, others / kGroup * side.gradients.stride * sizeof(Quad));
}

FLATTEN void find_scores(const Products& products, const Block& block, const Workspace& space,
                         int64_t first) {
  const Outputs met(block, space, first, kTileRows, kLanes);
  const Tile tile{.left = space.inputs.transposed,
                  .right = space.outputs.transposed,
                  .first_row = first,
                  .lines = {{0, space.dim / kGroup}},
                  .columns = {met.negatives, met.targets}};
  const Grid<float> pairs{space.pairs[first], space.pairs.stride};
  products.multiply(tile, [&](int r, int64_t column, Ints sums)
                              INLINE { store(pairs[r] + column, Floats(sums)); });
}

// Adds gradients @ other.quantized to a tile of rows. The ranges count rows of `other`.
FLATTEN void update(const Products& products, const Side& side, int64_t first, const Side& other,
                    int64_t dim, Range others, Range more_others = {}) {
  const BlockRow* const rows = side.rows + first;
  const float* const factors = side.factor + first;
  const auto groups = [](Range range) { return Range{range.begin / kGroup, range.end / kGroup}; };
  const Tile tile{.left = side.gradients,
                  .right = other.quantized,
                  .first_row = first,
                  .lines = {groups(others), groups(more_others)},
                  .columns = {{0, dim}}};
  products.multiply(tile, [&](int r, int64_t column, Ints sums) INLINE {
    if (column % kFloatsPerLine == 0) {
      // Asked for between the products, the next block's rows arrive at an even pace.
      __builtin_prefetch(rows[r].upcoming + column, /*write=*/0, /*second level=*/2);
      __builtin_prefetch(rows[r].base + column + kFloatsPerLine, /*write=*/1);
    }
    const Floats base = load<Floats>(rows[r].base + column);
    store(rows[r].result + column, base + to_floats(sums) * factors[r]);
  });
}

float step(const Block& block, const BlockScratch& scratch) {
  Arena arena(scratch.memory);
  const Workspace space(arena, scratch.room);
  const Side &inputs = space.inputs, &outputs = space.outputs;
  const int64_t target_count = block.inputs + 2 * block.reach;
  const int64_t input_count = round_up(block.inputs, kGroup);
  const Range negatives{0, round_up(block.negatives, kGroup)};
  const Range targets{space.first_target, space.first_target + round_up(target_count, kGroup)};
  const int64_t padded_end = round_up(targets.end, kFloatsPerLine) + kFloatsPerLine;

  place_rows(space, inputs, 0, space.most_inputs, block.input_rows, block.inputs);
  place_rows(space, outputs, 0, targets.begin, block.negative_rows, block.negatives);
  place_rows(space, outputs, targets.begin, padded_end, block.target_rows, target_count);
  quantize_outputs(space, targets, 1);
  quantize_outputs(space, negatives, -1);
  quantize_inputs(space, input_count);

  const Products products(space.spare);
  clear_gathered(outputs, padded_end);
  clear_gradients(inputs, space.most_outputs);
  clear_gradients(outputs, space.most_inputs);
  float loss = 0;
  for (int64_t first = 0; first < input_count; first += kGroup) {
    if (first % kTileRows == 0) find_scores(products, block, space, first);
    loss += (block.wants_loss ? find_gradients<true> : find_gradients<false>)(block, space, first);
  }
  choose_scales(inputs, {0, input_count}, negatives.end + kGroup + 2 * block.reach, block.lr);
  choose_scales(outputs, negatives, input_count, -block.lr);
  choose_scales(outputs, targets, input_count, block.lr);
  for (int64_t first = 0; first < input_count; first += kGroup)
    quantize_gradients(block, space, first);

  for (int64_t first = 0; first < negatives.end; first += kTileRows) {
    update(products, outputs, first, inputs, block.dim, {0, input_count});
  }
  for (int64_t first = targets.begin; first < targets.end; first += kTileRows) {
    const int64_t target = first - targets.begin;
    const Range paired{larger<int64_t>(target - 2 * block.reach, 0),
                       smaller<int64_t>(target + kTileRows, input_count)};
    update(products, outputs, first, inputs, block.dim, paired);
  }
  for (int64_t first = 0; first < input_count; first += kTileRows) {
    const Outputs met(block, space, first, kTileRows, kGroup);
    update(products, inputs, first, outputs, block.dim, met.negatives, met.targets);
  }
  return loss;
}

int64_t scratch_bytes(const BlockShape& room) {
  Arena arena(nullptr);
  const Workspace space(arena, room);
  return arena.used();
}

}  // namespace

const BlockBackend backend{EXPANDED_AND_QUOTED(BLOCK_BACKEND), scratch_bytes, step, sum_rows};

}  // namespace hogbatch::BLOCK_BACKEND
