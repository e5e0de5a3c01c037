// All that one thread owns while it trains CBOW in blocks. The mean of a window predicts its word.
#pragma once

#include <numeric>
#include <vector>

#include "train/block/stepper.h"
#include "train/block/window_means.h"

namespace hogbatch {

// WordRows is one of the classes in word_rows.h.
template <typename WordRows>
class CbowWorker {
 public:
  CbowWorker(const BlockBackend& backend, const Table& w_in, const Table& w_out,
             const Sampling& sampling, int64_t thread)
      : out_(w_out, thread, 1),
        sampling_(sampling),
        means_(backend, w_in, thread, plan_, sampling.block_words),
        stepper_(backend, sampling_, result),
        input_ids_((sampling.block_words + kCbowParts - 1) / kCbowParts),
        inputs_(input_ids_.size()),
        upcoming_(input_ids_.size()),
        bands_(input_ids_.size()),
        overlaps_(input_ids_.size()) {
    std::iota(input_ids_.begin(), input_ids_.end(), 0);
  }

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.text.words_read;
    means_.start_task();
    gather_targets();
    negatives_.gather(out_, plan_.negatives, part_negatives());
    stepper_.start_task({most_inputs(), 0, part_negatives(), dim()});
    for (const PlannedBlock& block : plan_.blocks) {
      means_.find(block);
      int32_t first_target = block.words.begin;
      for (int32_t part = 0; part < std::min(kCbowParts, block.words.size()); ++part) {
        first_target += take_step(block, part, first_target, lr);
      }
      means_.hand_on(block);
    }
  }

  ChunkResult result;

 private:
  int32_t dim() const { return out_.dim(); }
  int32_t most_inputs() const { return inputs_.size(); }
  int32_t part_negatives() const { return sampling_.block_negatives; }

  // In the order of the steps. See Note [Parts of a block].
  void gather_targets() {
    target_ids_.resize(plan_.text.words.size());
    for (int32_t* next = target_ids_.data(); const PlannedBlock& block : plan_.blocks) {
      for (int32_t part = 0; part < kCbowParts; ++part) {
        for (int32_t word = block.words.begin + part; word < block.words.end; word += kCbowParts) {
          *next++ = plan_.text.words[word];
        }
      }
    }
    targets_.gather(out_, target_ids_, most_inputs());
  }

  // Returns the number of words in the part.
  int32_t take_step(const PlannedBlock& planned, int32_t part, int32_t first_target, float lr) {
    const float weight = 1.f * sampling_.negative / part_negatives();
    int32_t count = 0, pairs = 0;
    for (int32_t number = part; number < planned.words.size(); number += kCbowParts, ++count) {
      const bool has_context = plan_.window(planned.words.begin + number, planned.reach).size() > 1;
      inputs_[count] = means_.mean(number);
      upcoming_[count] = means_.upcoming(planned, number);
      overlaps_[count] = means_.overlap(number);
      bands_[count] = {count, count + has_context, -1, has_context * weight};
      pairs += has_context;
    }
    const int32_t first_negative = planned.negatives.begin + part * part_negatives();
    const Block block{{count, 0, part_negatives(), dim()},
                      {input_ids_.data(), inputs_.data(), inputs_.data(), upcoming_.data()},
                      targets_.from(first_target, count),
                      negatives_.from(first_negative, part_negatives()),
                      bands_.data(),
                      overlaps_.data(),
                      lr,
                      /*replaces_inputs=*/true};
    stepper_.step(block, pairs);
    return count;
  }

  Rows out_;
  Sampling sampling_;
  BlockPlan plan_;
  WindowMeans<WordRows> means_;
  BlockStepper stepper_;
  std::vector<int32_t> target_ids_;
  GatheredRows targets_, negatives_;
  // For one part.
  std::vector<int32_t> input_ids_;
  std::vector<float*> inputs_;
  std::vector<const float*> upcoming_;
  std::vector<Band> bands_;
  std::vector<float> overlaps_;
};

}  // namespace hogbatch
