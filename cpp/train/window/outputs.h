// The output side of a window step: which rows of w_out a target stands for, and with which labels.
#pragma once

#include "train/rows.h"
#include "train/window/plan.h"

namespace hogbatch {

// No path is longer in a Huffman tree whose counts fit in 63 bits.
constexpr int64_t kLongestPath = 96;

// With negative sampling, the target and the negatives that differ from it. With hierarchical
// softmax, the nodes on the target's path. As in word2vec, there may be both.
class WindowOutputs {
 public:
  WindowOutputs(const Rows& rows, const RowLists& paths, const WindowPlan& plan)
      : rows_(rows), lists_(paths), plan_(plan) {}

  static int64_t most_rows(const RowLists& paths, const Sampling& sampling) {
    return 1 + sampling.negative + (paths.empty() ? 0 : kLongestPath);
  }

  // Finds all the plan's rows at once, which is quicker than a few between every two steps.
  void start_plan() {
    rows_.find_all(plan_.text.words, target_rows_);
    rows_.find_all(plan_.negatives, negative_rows_);
    if (lists_.empty()) return;
    paths_.clear();
    nodes_.clear();
    lists_.prefetch(plan_.text.words, 2);
    for (const int32_t word : plan_.text.words) {
      const int64_t first = nodes_.size();
      paths_.push_back(
          {first, lists_.append(2 * word, nodes_), lists_.append(2 * word + 1, nodes_)});
      TORCH_CHECK(std::ssize(nodes_) - first <= kLongestPath, "a path is too long");
    }
    lists_.check(nodes_);
    rows_.find_all(nodes_, node_rows_);
  }

  // Each row is written first and counted after, which spares a branch that is hard to predict.
  void gather(const Minibatch& batch, Step& step) const {
    float* const target = target_rows_[batch.target];
    const auto negatives = plan_.part_for(batch.turn, negative_rows_);
    step.out[0] = target;
    int64_t count = step.num_positive = !negatives.empty();
    if (!paths_.empty()) {
      const Path& path = paths_[batch.target];
      std::copy_n(node_rows_.data() + path.first, path.ones + path.zeros, step.out + count);
      step.num_positive += path.ones;
      count += path.ones + path.zeros;
    }
    for (float* const negative : negatives) {
      step.out[count] = negative;
      count += negative != target;
    }
    step.num_out = count;
  }

  // Lists a coming step's coldest rows, and this lane's part of the next turn's negatives.
  int64_t upcoming(const Minibatch& batch, const Minibatch& next, const float** rows) const {
    const auto negatives = plan_.part_for(batch.turn + 1, negative_rows_);
    rows[0] = target_rows_[next.target];
    int64_t count = !negatives.empty();
    if (!paths_.empty()) {
      constexpr int64_t kHotNodes = 4;  // of each kind: so near the root, they are in the cache
      const auto [first, ones, zeros] = paths_[next.target];
      for (int64_t i = 0; i < ones - kHotNodes; ++i) rows[count++] = node_rows_[first + i];
      for (int64_t i = 0; i < zeros - kHotNodes; ++i) rows[count++] = node_rows_[first + ones + i];
    }
    for (size_t k = batch.lane; k < negatives.size(); k += plan_.lanes) {
      rows[count++] = negatives[k];
    }
    return count;
  }

 private:
  // In nodes_: those with label 1, then those with label 0. Each kind starts at the leaf.
  struct Path {
    int64_t first;
    int64_t ones;
    int64_t zeros;
  };

  const Rows& rows_;
  RowLists lists_;
  const WindowPlan& plan_;
  std::vector<float*> target_rows_;  // for each of plan_.text.words
  std::vector<float*> negative_rows_;
  std::vector<Path> paths_;  // for each of plan_.text.words
  std::vector<int32_t> nodes_;
  std::vector<float*> node_rows_;
};

}  // namespace hogbatch
