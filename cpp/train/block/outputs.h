// The output side of a block: the rows of w_out that its inputs are scored against.
#pragma once

#include <vector>

#include "train/block/plan.h"
#include "train/occurrences.h"
#include "train/rows.h"

namespace hogbatch {

// Negative sampling: the words up to `reach` around the block's, and its negatives.
class SampledBlockOutputs {
 public:
  SampledBlockOutputs(const Rows& rows, const BlockPlan& plan) : rows_(rows), plan_(plan) {}

  // Targets beyond the ends of the text are in no band, so any row will do for them.
  void gather(const PlannedBlock& block, int32_t reach) {
    target_rows.resize(block.words.size() + 2 * reach);
    negative_rows.resize(block.negatives.size());
    const auto targets = plan_.words_at(plan_.around(block.words, reach));
    occurrences_.add(targets);
    occurrences_.add(block.negatives);
    const int32_t first = block.words.begin - reach, size = block.words.size();
    for (int32_t t = 0; t < size + 2 * reach; ++t) {
      const int32_t id = plan_.word_near(first + t);
      target_rows[t] = rows_.for_block(id, plan_.word_near(first + t + size), occurrences_.of(id));
    }
    for (size_t n = 0; n < block.negatives.size(); ++n) {
      const int32_t id = block.negatives[n];
      negative_rows[n] = rows_.for_block(id, block.next_negatives[n], occurrences_.of(id));
    }
    occurrences_.forget(targets);
    occurrences_.forget(block.negatives);
  }

  std::vector<BlockRow> target_rows, negative_rows;

 private:
  const Rows& rows_;
  const BlockPlan& plan_;
  Occurrences<> occurrences_;
};

}  // namespace hogbatch
