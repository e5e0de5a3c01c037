// The output side of a window step: which rows of w_out a target stands for, and with which labels.
#pragma once

#include "train/rows.h"
#include "train/window_plan.h"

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

  // Finds the paths of all the plan's words, which is quicker than one between every two steps.
  void start_plan() {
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
    node_rows_.resize(nodes_.size());
    std::ranges::transform(nodes_, node_rows_.begin(),
                           [&](int32_t node) { return rows_.find(node); });
  }

  // Each row is written first and counted after, which spares a branch that is hard to predict.
  void gather(const Minibatch& batch, Step& step) const {
    const int32_t target = plan_.text.words[batch.target];
    const auto negatives = plan_.negatives_of(batch.turn);
    step.out[0] = rows_.find(target);
    int64_t count = step.num_positive = !negatives.empty();
    if (!paths_.empty()) {
      const Path& path = paths_[batch.target];
      std::copy_n(node_rows_.data() + path.first, path.ones + path.zeros, step.out + count);
      step.num_positive += path.ones;
      count += path.ones + path.zeros;
    }
    for (const int32_t negative : negatives) {
      step.out[count] = rows_.find(negative);
      count += negative != target;
    }
    step.num_out = count;
  }

  // Lists a coming step's coldest rows, and this lane's part of the next turn's negatives.
  int64_t upcoming(const Minibatch& batch, const Minibatch& next, const float** rows) const {
    const int32_t target = plan_.text.words[next.target];
    const auto negatives = plan_.negatives_of(batch.turn + 1);
    rows[0] = rows_.find(target);
    int64_t count = !negatives.empty();
    if (!paths_.empty()) {
      constexpr int64_t kHotNodes = 4;  // of each kind: so near the root, they are in the cache
      const auto [first, ones, zeros] = paths_[next.target];
      for (int64_t i = 0; i < ones - kHotNodes; ++i) rows[count++] = node_rows_[first + i];
      for (int64_t i = 0; i < zeros - kHotNodes; ++i) rows[count++] = node_rows_[first + ones + i];
    }
    for (size_t k = batch.lane; k < negatives.size(); k += plan_.lanes) {
      rows[count++] = rows_.find(negatives[k]);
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
  std::vector<Path> paths_;  // for each of plan_.text.words
  std::vector<int32_t> nodes_;
  std::vector<float*> node_rows_;
};

}  // namespace hogbatch
