// Runs a block back end without libtorch: under sanitizers, on software instructions or in qemu.
// It reads blocks from standard input and writes the results. test_backends.py has the layout.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <vector>

#include "train/block/block.h"

using namespace hogbatch;

template <typename T>
std::vector<T> take(size_t count) {
  std::vector<T> values(count);
  values.resize(std::fread(values.data(), sizeof(T), count, stdin));
  return values;
}

int main() {
  const BlockBackend& backend = BLOCK_BACKEND::backend;
  BlockScratch scratch{};
  for (std::vector<BlockShape> shapes; !(shapes = take<BlockShape>(2)).empty();) {
    const BlockShape &room = shapes[0], &shape = shapes[1];
    // As in training, a block finds what the last one left in the same room.
    if (std::memcmp(&room, &scratch.room, sizeof room) != 0) {
      const size_t bytes = (backend.scratch_bytes(room) + 63) / 64 * 64;
      std::free(scratch.memory);
      scratch = {room, static_cast<char*>(std::memset(std::aligned_alloc(64, bytes), 0, bytes))};
    }
    const auto options = take<int32_t>(3);
    const int32_t targets = shape.inputs + 2 * shape.reach, words = options[0];
    const auto ids = take<int32_t>(shape.inputs + targets + shape.negatives);
    const auto overlaps = take<float>(shape.inputs);
    const auto bands = take<Band>(shape.inputs);
    auto values = take<float>(words * shape.dim + 1);  // all rows, and lr, which the loss replaces
    std::vector<float*> rows;
    for (const int32_t id : ids) rows.push_back(&values[id * shape.dim]);
    const auto from = [&](int32_t at) {
      return BlockRows{&ids[at], &rows[at], &rows[at], &rows[at]};
    };
    const Block block{
        shape,          from(0),      from(shape.inputs), from(shape.inputs + targets),
        &bands[0],      &overlaps[0], values.back(),      options[1] != 0,
        options[2] != 0};
    values.back() = backend.step(block, scratch);

    // Each input's band of targets, summed twice over.
    std::vector<float> sums(shape.inputs * shape.dim, 7), running((targets + 1) * shape.dim);
    std::vector<float*> results;
    for (int32_t p = 0; p < shape.inputs; ++p) results.push_back(&sums[p * shape.dim]);
    for (const bool adds : {false, true}) {
      backend.sum_bands({&rows[shape.inputs], targets, &bands[0], &results[0], shape.inputs, adds,
                         &running[0], shape.dim});
    }
    std::fwrite(values.data(), sizeof(float), values.size(), stdout);
    std::fwrite(sums.data(), sizeof(float), sums.size(), stdout);
  }
  std::free(scratch.memory);
}
