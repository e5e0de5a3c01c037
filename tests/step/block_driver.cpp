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
    const int32_t targets = shape.inputs + 2 * shape.reach, words = take<int32_t>(1)[0];
    const auto ids = take<int32_t>(shape.inputs + targets + shape.negatives);
    const auto occurrences = take<float>(ids.size());
    const auto bands = take<Band>(shape.inputs);
    auto values = take<float>(words * shape.dim + 1);  // all rows, and lr, which the loss replaces
    std::vector<BlockRow> rows;
    for (size_t i = 0; i < ids.size(); ++i) {
      float* const row = &values[ids[i] * shape.dim];
      rows.push_back({row, row, row, row, occurrences[i]});
    }
    const BlockRow* const outputs = &rows[shape.inputs];
    const Block block{shape, &rows[0], outputs, outputs + targets, &bands[0], values.back(), true};
    values.back() = backend.step(block, scratch);

    std::vector<const float*> terms;
    for (int32_t p = 0; p < shape.inputs; ++p) terms.push_back(rows[p].values);
    std::vector<float> sum(shape.dim);
    backend.sum_rows({&terms[0], shape.inputs, 0.5f, &values[0], &sum[0], &sum[0], shape.dim});
    std::fwrite(values.data(), sizeof(float), values.size(), stdout);
    std::fwrite(sum.data(), sizeof(float), sum.size(), stdout);
  }
  std::free(scratch.memory);
}
