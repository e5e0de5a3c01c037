// The input side of a block: what its words are in the step, and which rows learn from that.
//
//   target_reach, targets_of   where a word's targets stand in the text
//   kPredictsItself            whether the word's own position is one of them
//   gather                     gives each word a BlockRow
//   scatter                    passes on whatever the step did not write in place
//
// WordRows is one of the classes in word_rows.h.
#pragma once

#include <span>
#include <vector>

#include "train/block/block.h"
#include "train/block/plan.h"
#include "train/occurrences.h"
#include "train/word_rows.h"

namespace hogbatch {

// Skip-gram: a word is its own row, and predicts the others in its window.
template <typename WordRows>
class WordInputs {
 public:
  WordInputs(const Table& w_in, int64_t thread, const BlockPlan& plan, const BlockBackend&, int64_t)
      : rows_(w_in, thread, 1, /*cbow=*/false), plan_(plan) {}

  static int32_t target_reach(const PlannedBlock& block) { return block.reach; }
  Positions targets_of(int32_t word) const { return plan_.windows[word]; }
  static constexpr bool kPredictsItself = false;

  void gather(const PlannedBlock& block, std::span<BlockRow> inputs);
  void scatter(const PlannedBlock&) { rows_.write_back(); }

 private:
  WordRows rows_;
  const BlockPlan& plan_;
  Occurrences<> occurrences_;
};

// CBOW: a word is the mean of the others in its window, which predicts it. As in word2vec, each of
// them receives the whole of the mean's update.
template <typename WordRows>
class MeanInputs {
 public:
  MeanInputs(const Table& w_in, int64_t thread, const BlockPlan& plan, const BlockBackend& backend,
             int64_t most_words);

  static int32_t target_reach(const PlannedBlock&) { return 0; }
  Positions targets_of(int32_t word) const {
    return {word, plan_.windows[word].size() > 1 ? word + 1 : word};
  }
  static constexpr bool kPredictsItself = true;

  void gather(const PlannedBlock& block, std::span<BlockRow> inputs);
  void scatter(const PlannedBlock& block);

 private:
  struct Context {
    const float* row;
    int32_t terms;  // the rows of w_in that it is the sum of
    float occurrences;
  };

  WordRows rows_;
  const BlockPlan& plan_;
  const BlockBackend& backend_;
  Occurrences<> occurrences_;
  Floats zeros_;
  Floats means_;  // the step turns each into its update
  std::vector<Context> contexts_;
  std::vector<const float*> terms_;
};

}  // namespace hogbatch
