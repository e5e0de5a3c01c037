// All that one thread owns while it trains skip-gram in blocks. A word is its own row, and predicts
// the others in its window.
#pragma once

#include <vector>

#include "train/block/gathered_rows.h"
#include "train/block/plan.h"
#include "train/block/stepper.h"
#include "train/word_rows.h"

namespace hogbatch {

// WordRows is one of the classes in word_rows.h.
template <typename WordRows>
class SkipGramWorker {
 public:
  SkipGramWorker(const BlockBackend& backend, const Table& w_in, const Table& w_out,
                 const Sampling& sampling, int64_t thread)
      : in_(w_in, thread, 1, /*cbow=*/false),
        out_(w_out, thread, 1),
        sampling_(sampling),
        stepper_(backend, sampling_, result),
        bands_(sampling.block_words),
        overlaps_(sampling.block_words) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.text.words_read;
    const int32_t size = sampling_.block_words;
    inputs_.gather(in_, plan_.text.words, size);
    targets_.gather(out_, plan_.text.words, size + plan_.most_reach);
    negatives_.gather(out_, plan_.negatives, plan_.most_negatives);
    stepper_.start_task({size, plan_.most_reach, plan_.most_negatives, dim()});
    for (const PlannedBlock& block : plan_.blocks) {
      if constexpr (WordRows::kIsStaged) compose(block.words);
      take_step(block, lr);
      in_.write_back();
    }
  }

  ChunkResult result;

 private:
  int32_t dim() const { return out_.dim(); }

  void compose(Positions words) {
    const auto ids = plan_.words_at(words);
    in_.stage(ids);
    in_.compose();
    inputs_.find_again(in_, words.begin, words.end);
    std::ranges::transform(ids, overlaps_.begin(), [&](int32_t id) { return in_.overlap_of(id); });
  }

  void take_step(const PlannedBlock& planned, float lr) {
    const auto [words, reach, negatives] = planned;
    const int32_t first_target = words.begin - reach;
    const float weight_per_pair = 1.f * sampling_.negative / negatives.size();
    int32_t all_pairs = 0;
    for (int32_t word = words.begin; word < words.end; ++word) {
      const Positions window = plan_.window(word, reach);
      const int32_t pairs = window.size() - 1;
      bands_[word - words.begin] = {window.begin - first_target, window.end - first_target,
                                    word - first_target, pairs * weight_per_pair};
      all_pairs += pairs;
    }
    const Block block{{words.size(), reach, negatives.size(), dim()},
                      inputs_.from(words.begin, words.size()),
                      targets_.from(first_target, words.size()),
                      negatives_.from(negatives.begin, plan_.most_negatives),
                      bands_.data(),
                      WordRows::kIsStaged ? overlaps_.data() : nullptr,
                      lr};
    stepper_.step(block, all_pairs);
  }

  WordRows in_;
  Rows out_;
  Sampling sampling_;
  BlockPlan plan_;
  BlockStepper stepper_;
  GatheredRows inputs_, targets_, negatives_;
  std::vector<Band> bands_;
  std::vector<float> overlaps_;
};

}  // namespace hogbatch
