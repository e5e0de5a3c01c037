// All that one thread owns while it trains on a chunk in blocks.
#pragma once

#include <vector>

#include "train/block/block.h"
#include "train/block/inputs.h"
#include "train/block/outputs.h"
#include "train/train.h"

namespace hogbatch {

template <typename Inputs>
class BlockWorker {
 public:
  BlockWorker(const BlockBackend& backend, const Table& w_in, const Table& w_out,
              const Sampling& sampling, int64_t thread)
      : out_(w_out, thread, 1),
        inputs_(w_in, thread, plan_, backend, sampling.block_words),
        backend_(backend),
        sampling_(sampling),
        input_rows_(sampling.block_words),
        bands_(sampling.block_words) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.text.words_read;
    for (int64_t number = 0; const PlannedBlock& planned : plan_.blocks) {
      const int32_t reach = Inputs::target_reach(planned);
      make_room(reach);
      inputs_.gather(planned, input_rows_);
      outputs_.gather(planned, reach);
      const int64_t targets = find_bands(planned.words, reach);
      const Block block{{planned.words.size(), reach, scratch_.room.negatives, scratch_.room.dim},
                        input_rows_.data(),
                        outputs_.target_rows.data(),
                        outputs_.negative_rows.data(),
                        bands_.data(),
                        lr,
                        number++ % kBlocksPerLoss == 0};
      const float loss = backend_.step(block, scratch_);
      inputs_.scatter(planned);
      if (block.wants_loss) {
        result.loss += loss;
        result.pairs += targets * (1 + sampling_.negative);
      }
    }
  }

  ChunkResult result;

 private:
  // The loss is only reported, and a sample of the blocks tells it well enough.
  static constexpr int64_t kBlocksPerLoss = 7;

  // A wide window needs much memory, but only where a sentence is as long.
  void make_room(int32_t reach) {
    if (scratch_.memory && reach <= scratch_.room.reach) return;
    const BlockShape room{static_cast<int32_t>(sampling_.block_words), std::max(2 * reach, 8),
                          static_cast<int32_t>(sampling_.block_negatives),
                          static_cast<int32_t>(out_.dim())};
    const int64_t bytes = backend_.scratch_bytes(room);
    memory_ = c10::GetCPUAllocator()->allocate(bytes);
    scratch_ = {room, static_cast<char*>(std::memset(memory_.get(), 0, bytes))};
  }

  // Returns the number of pairs of an input and a target.
  int64_t find_bands(Positions words, int32_t reach) {
    const int32_t first_target = words.begin - reach;
    const float weight_per_pair = 1.f * sampling_.negative / sampling_.block_negatives;
    int64_t all_pairs = 0;
    for (int32_t word = words.begin; word < words.end; ++word) {
      const Positions targets = inputs_.targets_of(word);
      const int32_t pairs = Inputs::kPredictsItself ? targets.size() : targets.size() - 1;
      bands_[word - words.begin] = {targets.begin - first_target, targets.end - first_target,
                                    Inputs::kPredictsItself ? -1 : word - first_target,
                                    pairs * weight_per_pair};
      all_pairs += pairs;
    }
    return all_pairs;
  }

  Rows out_;
  BlockPlan plan_;
  Inputs inputs_;
  SampledBlockOutputs outputs_{out_, plan_};
  const BlockBackend& backend_;
  Sampling sampling_;
  std::vector<BlockRow> input_rows_;
  std::vector<Band> bands_;
  c10::DataPtr memory_;
  BlockScratch scratch_{};
};

}  // namespace hogbatch
