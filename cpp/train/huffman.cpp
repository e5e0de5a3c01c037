// The tree of hierarchical softmax, as word2vec and fastText build it.
#include <ATen/ops/tensor.h>
#include <torch/library.h>

#include <vector>

#include "common/checks.h"

namespace hogbatch {
namespace {

using at::Tensor;

struct Node {
  int64_t count;
  int32_t parent = -1;
  bool is_heavier = false;  // than its sibling, or as heavy and taken second
};

// The words come first, then the inner nodes in the order of their making. The root is last.
std::vector<Node> huffman_tree(std::span<const int64_t> counts) {
  std::vector<Node> nodes;
  // Words that were never seen would otherwise form one long chain.
  for (const int64_t count : counts) nodes.push_back({std::max<int64_t>(count, 1)});
  int64_t word = std::ssize(counts) - 1, inner = counts.size();
  const auto take_lightest = [&] {
    const bool has_inner = inner < std::ssize(nodes);
    return word >= 0 && (!has_inner || nodes[word].count < nodes[inner].count) ? word-- : inner++;
  };
  while (nodes.size() + 1 < 2 * counts.size()) {
    const int64_t lighter = take_lightest(), heavier = take_lightest();
    nodes[lighter].parent = nodes[heavier].parent = nodes.size();
    nodes[heavier].is_heavier = true;
    nodes.push_back({nodes[lighter].count + nodes[heavier].count});
  }
  return nodes;
}

// Returns offsets and lists of inner nodes, two lists to a word: the nodes from which its path goes
// to the heavier child, and the others. `counts` must be falling.
std::tuple<Tensor, Tensor> huffman_paths(const Tensor& counts) {
  const auto values = checked_span<int64_t>("counts", counts);
  check_range("the length of counts", values.size(), 1, INT32_MAX / 2);
  const std::vector<Node> nodes = huffman_tree(values);
  std::vector<int64_t> offsets{0};
  std::vector<int32_t> lists;
  for (size_t word = 0; word < values.size(); ++word) {
    for (const bool is_heavier : {true, false}) {
      for (Node node = nodes[word]; node.parent >= 0; node = nodes[node.parent]) {
        if (node.is_heavier == is_heavier) lists.push_back(node.parent - values.size());
      }
      offsets.push_back(lists.size());
    }
  }
  return {at::tensor(offsets, at::kLong), at::tensor(lists, at::kInt)};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_huffman_paths(Tensor counts) -> (Tensor, Tensor)", huffman_paths);
}

}  // namespace hogbatch
