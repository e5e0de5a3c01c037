// The output side of a window step: which rows of w_out a target stands for, and with which labels.
#pragma once

#include "train/rows.h"
#include "train/window_plan.h"

namespace hogbatch {

// Negative sampling: the target, then the negatives that differ from it.
class SampledWindowOutputs {
 public:
  SampledWindowOutputs(const Rows& rows, const WindowPlan& plan) : rows_(rows), plan_(plan) {}

  // Each row is written first and counted after, which spares a branch that is hard to predict.
  void gather(const Minibatch& batch, Step& step) const {
    const int32_t target = plan_.text.words[batch.target];
    int64_t count = step.num_positive = 1;
    step.out[0] = rows_.find(target);
    for (const int32_t negative : plan_.negatives_of(batch.turn)) {
      step.out[count] = rows_.find(negative);
      count += negative != target;
    }
    step.num_out = count;
  }

  // Lists the target of a coming step, and this lane's part of the next turn's negatives.
  int64_t upcoming(const Minibatch& batch, const Minibatch& next, const float** rows) const {
    int64_t count = 0;
    rows[count++] = rows_.find(plan_.text.words[next.target]);
    const auto negatives = plan_.negatives_of(batch.turn + 1);
    for (size_t k = batch.lane; k < negatives.size(); k += plan_.lanes) {
      rows[count++] = rows_.find(negatives[k]);
    }
    return count;
  }

 private:
  const Rows& rows_;
  const WindowPlan& plan_;
};

}  // namespace hogbatch
