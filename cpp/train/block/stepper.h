#pragma once

#include <cstring>

#include "train/block/block.h"
#include "train/train.h"

namespace hogbatch {

// Hands one thread's blocks to a back end, with the memory that it needs, and keeps their loss.
class BlockStepper {
 public:
  BlockStepper(const BlockBackend& backend, const Sampling& sampling, ChunkResult& result)
      : backend_(backend), sampling_(sampling), result_(result) {}

  // A wide window needs much memory, but only where a sentence is as long. So the room grows with
  // the tasks.
  void start_task(const BlockShape& largest) {
    steps_ = 0;
    const BlockShape& room = scratch_.room;
    if (largest.reach <= room.reach && largest.negatives <= room.negatives) return;
    scratch_.room = {largest.inputs, std::max({2 * largest.reach, room.reach, 8}),
                     std::max(largest.negatives, room.negatives), largest.dim};
    const int64_t bytes = backend_.scratch_bytes(room);
    memory_ = c10::GetCPUAllocator()->allocate(bytes);
    scratch_.memory = static_cast<char*>(std::memset(memory_.get(), 0, bytes));
  }

  // `pairs` counts those of an input and a target.
  void step(Block block, int64_t pairs) {
    block.wants_loss = steps_++ % kStepsPerLoss == 0;
    block.lr_balance = sampling_.lr_balance;
    const float loss = backend_.step(block, scratch_);
    if (!block.wants_loss) return;
    result_.loss += loss;
    result_.pairs += pairs * (1 + sampling_.negative);
  }

 private:
  // The loss is only reported, and a sample of the steps tells it well enough.
  static constexpr int64_t kStepsPerLoss = 7;

  const BlockBackend& backend_;
  const Sampling& sampling_;
  ChunkResult& result_;
  int64_t steps_ = 0;
  c10::DataPtr memory_;
  BlockScratch scratch_{};
};

}  // namespace hogbatch
