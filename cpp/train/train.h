// The parallel loops behind the ops. cpp/ops has checked their arguments.
#pragma once

#include <cstdint>
#include <span>

#include "train/block/block.h"
#include "train/kept_text.h"
#include "train/rows.h"
#include "train/window/kernel.h"

namespace hogbatch {

struct Batch {
  const int64_t* contexts;   // size x num_contexts, padded with -1
  const int64_t* targets;    // size
  const int64_t* negatives;  // size x num_negatives
  int64_t size;
  int64_t num_contexts;
  int64_t num_negatives;
};

// Takes one step per target, and returns the summed loss.
double train_batch(StepFunction function, Matrix w_in, Matrix w_out, const Batch& batch, float lr);

struct ChunkJob {
  std::span<const int32_t> ids;
  Sampling sampling;
  uint64_t seed;
  double lr_start = 0;
  double lr_end = 0;
  int64_t threads = 1;
};

struct ChunkResult {
  double loss = 0;
  int64_t pairs = 0;
  int64_t words = 0;
};

// With `hogwild`, each row of w_out is updated before the next is scored.
ChunkResult train_windows(const Kernel& kernel, bool hogwild, const Table& w_in, const Table& w_out,
                          const ChunkJob& chunk);
ChunkResult train_blocks(const BlockBackend& backend, const Table& w_in, const Table& w_out,
                         const ChunkJob& chunk);

}  // namespace hogbatch
