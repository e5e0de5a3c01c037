// The block step on 8-bit products; block.h has the legend. This file is compiled once for each
// back end, with BLOCK_BACKEND the name of its header in products/, and BLOCK_LANES its width.
//
// Only the factors of the products are quantized. The weights, and what is added to them, stay
// float32.
#include "train/block/damping.h"
#include "train/block/gradients.h"
#include "train/block/quantize.h"
#include "train/block/sum_bands.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// Copies the rows to a side from `first`, and pads them as far as any pass may look.
void place_rows(const Workspace& space, const Side& side, int64_t first, const BlockRows& rows,
                int64_t count) {
  std::memcpy(side.ids + first, rows.ids, count * sizeof(int32_t));
  std::memcpy(side.values + first, rows.values, count * sizeof(float*));
  std::memcpy(side.results + first, rows.results, count * sizeof(float*));
  std::memcpy(side.upcoming + first, rows.upcoming, count * sizeof(float*));
  for (int64_t row = first + count; row % larger(kTileRows, kLanes) != 0; ++row) {
    side.values[row] = side.upcoming[row] = space.zeros;
    side.results[row] = space.discarded;
    side.scale[row] = side.square[row] = 0;
  }
}

// A prefetch holds up the core until its address is translated. Side by side, they wait only once.
INLINE inline void start_fetching(const Side& side, Range rows) {
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    __builtin_prefetch(side.upcoming[row], /*write=*/0, /*second level=*/2);
  }
}

void clear_gathered(const Side& side, int64_t rows) {
  for (float* array : {side.peak, side.total, side.bound})
    std::memset(array, 0, rows * sizeof(float));
}

// The inputs that a tile of targets meets, from the target with this number.
INLINE inline Range inputs_of(const Block& block, int64_t target) {
  return {larger<int64_t>(target - 2 * block.reach, 0),
          smaller(target + kTileRows, round_up(block.inputs, kGroup))};
}

// A group writes the gradients of its own band. A taller tile also reads the corners beside that.
void clear_corners(const Block& block, const Workspace& space) {
  const auto clear = [](const Side& side, int64_t first, Range others) {
    for (int64_t line = others.begin / kGroup; line < others.end / kGroup; ++line) {
      std::memset(side.gradients[line] + first, 0, kTileRows * sizeof(Quad));
    }
  };
  for (int64_t first = 0; first < block.inputs; first += kTileRows) {
    clear(space.inputs, first, Outputs(block, space, first, kTileRows, kGroup).targets);
  }
  for (int64_t target = 0; target < block.inputs + 2 * block.reach; target += kTileRows) {
    clear(space.outputs, space.first_target + target, inputs_of(block, target));
  }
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
  products.multiply(tile, [&]<int Vectors>(int r, int64_t column, Ints(&sums)[Vectors]) INLINE {
    UNROLL for (int v = 0; v < Vectors; ++v) store(pairs[r] + column + v * kLanes, Floats(sums[v]));
  });
}

// Updates a tile of rows by gradients @ other.quantized. The ranges count rows of `other`.
template <bool Adds>
INLINE inline void update(const Products& products, const Side& side, int64_t first,
                          const Side& other, int64_t dim, Range others, Range more_others = {}) {
  float* results[kTileRows];
  UNROLL for (int r = 0; r < kTileRows; ++r) results[r] = side.results[first + r];
  const float* const* const upcoming = side.upcoming + first;
  const float* const factors = side.factor + first;
  const auto groups = [](Range range) { return Range{range.begin / kGroup, range.end / kGroup}; };
  const Tile tile{.left = side.gradients,
                  .right = other.quantized,
                  .first_row = first,
                  .lines = {groups(others), groups(more_others)},
                  .columns = {{0, dim}}};
  products.multiply(tile, [&]<int Vectors>(int r, int64_t column, Ints(&sums)[Vectors]) INLINE {
    float* const result = results[r] + column;
    UNROLL for (int at = 0; at < Vectors * kLanes; at += kFloatsPerLine) {
      // Asked for between the products, the next block's rows arrive at an even pace.
      __builtin_prefetch(upcoming[r] + column + at, /*write=*/0, /*second level=*/2);
      if (Adds) __builtin_prefetch(result + Vectors * kLanes + at, /*write=*/1);
    }
    const Floats factor = filled<Floats>(factors[r]);
    UNROLL for (int v = 0; v < Vectors; ++v) {
      const Floats change = to_floats(sums[v]) * factor;
      store(result + v * kLanes, Adds ? load<Floats>(result + v * kLanes) + change : change);
    }
  });
}

FLATTEN void update_outputs(const Products& products, const Block& block, const Workspace& space,
                            Range rows, bool are_targets) {
  const Range all_inputs{0, round_up(block.inputs, kGroup)};
  for (int64_t first = rows.begin; first < rows.end; first += kTileRows) {
    update<true>(products, space.outputs, first, space.inputs, block.dim,
                 are_targets ? inputs_of(block, first - rows.begin) : all_inputs);
  }
}

template <bool Adds>
FLATTEN void update_inputs(const Products& products, const Block& block, const Workspace& space) {
  for (int64_t first = 0; first < block.inputs; first += kTileRows) {
    const Outputs met(block, space, first, kTileRows, kGroup);
    update<Adds>(products, space.inputs, first, space.outputs, block.dim, met.negatives,
                 met.targets);
  }
}

float step(const Block& block, const BlockScratch& scratch) {
  Arena arena(scratch.memory);
  const Workspace space(arena, scratch.room);
  const Side &inputs = space.inputs, &outputs = space.outputs;
  const int64_t target_count = block.inputs + 2 * block.reach;
  const int64_t input_count = round_up(block.inputs, kGroup);
  const Range negatives{0, block.negatives};
  const Range targets{space.first_target, space.first_target + target_count};

  place_rows(space, inputs, 0, block.input_rows, block.inputs);
  place_rows(space, outputs, 0, block.negative_rows, block.negatives);
  place_rows(space, outputs, targets.begin, block.target_rows, target_count);
  std::memcpy(space.bands, block.bands, block.inputs * sizeof(Band));
  std::memset(space.bands + block.inputs, 0, kGroup * sizeof(Band));
  // Negatives are quantized with a sign of -1. Every gradient is then positive, as an unsigned left
  // factor must be, and one formula serves both kinds of output.
  quantize<false>(space, targets, 1);
  quantize<false>(space, negatives, -1);
  quantize<true>(space, {0, block.inputs}, 1);

  start_fetching(inputs, {0, block.inputs});
  start_fetching(outputs, targets);
  start_fetching(outputs, negatives);
  const Products products(space.spare);
  clear_gathered(outputs, round_up(targets.end, kFloatsPerLine) + kFloatsPerLine);
  if (kTileRows > kGroup) clear_corners(block, space);
  float loss = 0;
  for (int64_t first = 0; first < input_count; first += kGroup) {
    if (first % kTileRows == 0) find_scores(products, block, space, first);
    loss += (block.wants_loss ? find_gradients<true> : find_gradients<false>)(block, space, first);
  }

  for (int64_t p = 0; block.overlaps && p < block.inputs; ++p) inputs.bound[p] *= block.overlaps[p];
  const float input_lr = block.lr * block.lr_balance, output_lr = block.lr / block.lr_balance;
  find_damping(space, inputs, {{0, block.inputs}}, input_lr);
  find_damping(space, outputs, {negatives, targets}, output_lr);
  choose_scales(inputs, {0, input_count}, negatives.end + kGroup + 2 * block.reach, input_lr);
  choose_scales(outputs, negatives, input_count, -output_lr);
  choose_scales(outputs, targets, input_count, output_lr);
  for (int64_t first = 0; first < input_count; first += kGroup) {
    quantize_gradients(block, space, first);
  }

  update_outputs(products, block, space, negatives, /*are_targets=*/false);
  update_outputs(products, block, space, targets, /*are_targets=*/true);
  (block.replaces_inputs ? update_inputs<false> : update_inputs<true>)(products, block, space);
  return loss;
}

int64_t scratch_bytes(const BlockShape& room) {
  Arena arena(nullptr);
  const Workspace space(arena, room);
  return arena.used();
}

}  // namespace

const BlockBackend backend{EXPANDED_AND_QUOTED(BLOCK_BACKEND), kLanes, scratch_bytes, step,
                           sum_bands};

}  // namespace hogbatch::BLOCK_BACKEND
