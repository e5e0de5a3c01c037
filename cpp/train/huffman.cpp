#include "train/huffman.h"

#include <algorithm>

namespace hogbatch {
namespace {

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

}  // namespace

HuffmanPaths huffman_paths(std::span<const int64_t> counts) {
  const std::vector<Node> nodes = huffman_tree(counts);
  HuffmanPaths paths;
  for (size_t word = 0; word < counts.size(); ++word) {
    for (const bool is_heavier : {true, false}) {
      for (Node node = nodes[word]; node.parent >= 0; node = nodes[node.parent]) {
        if (node.is_heavier == is_heavier) paths.nodes.push_back(node.parent - counts.size());
      }
      paths.offsets.push_back(paths.nodes.size());
    }
  }
  return paths;
}

}  // namespace hogbatch
