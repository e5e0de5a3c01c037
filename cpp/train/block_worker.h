// All that one thread owns while it trains on a chunk in blocks.
#pragma once

#include <vector>

#include "block/block.h"
#include "train/block_inputs.h"
#include "train/train.h"

namespace hogbatch {

template <typename Inputs>
class BlockWorker {
 public:
  BlockWorker(const BlockBackend& backend, const Weights& w_in, const Weights& w_out,
              const Sampling& sampling, int64_t thread)
      : in_(w_in, thread, 1),
        out_(w_out, thread, 1),
        inputs_(in_, plan_, backend, sampling.block_words),
        backend_(backend),
        sampling_(sampling),
        input_rows_(sampling.block_words),
        negative_rows_(sampling.block_negatives),
        bands_(sampling.block_words) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.text.words_read;
    for (int64_t number = 0; const PlannedBlock& planned : plan_.blocks) {
      const int32_t reach = Inputs::target_reach(planned);
      make_room(reach);
      inputs_.gather(planned, input_rows_);
      gather_outputs(planned, reach);
      const int64_t targets = find_bands(planned.words, reach);
      const Block block{{planned.words.size(), reach, scratch_.room.negatives, scratch_.room.dim},
                        input_rows_.data(),
                        target_rows_.data(),
                        negative_rows_.data(),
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
    target_rows_.resize(room.inputs + 2 * room.reach);
  }

  // Targets beyond the ends of the text are in no band, so any row will do for them.
  void gather_outputs(const PlannedBlock& block, int32_t reach) {
    const auto targets = plan_.words_at(plan_.around(block.words, reach));
    mentions_.add(targets);
    mentions_.add(block.negatives);
    const int32_t first = block.words.begin - reach, size = block.words.size();
    for (int32_t t = 0; t < size + 2 * reach; ++t) {
      const int32_t id = plan_.word_near(first + t);
      target_rows_[t] = out_.for_block(id, plan_.word_near(first + t + size), mentions_.of(id));
    }
    for (size_t n = 0; n < block.negatives.size(); ++n) {
      const int32_t id = block.negatives[n];
      negative_rows_[n] = out_.for_block(id, block.next_negatives[n], mentions_.of(id));
    }
    mentions_.forget(targets);
    mentions_.forget(block.negatives);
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

  Rows in_, out_;
  BlockPlan plan_;
  Inputs inputs_;
  const BlockBackend& backend_;
  Sampling sampling_;
  Mentions mentions_;
  std::vector<BlockRow> input_rows_, target_rows_, negative_rows_;
  std::vector<Band> bands_;
  c10::DataPtr memory_;
  BlockScratch scratch_{};
};

}  // namespace hogbatch
