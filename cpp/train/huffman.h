// The tree of hierarchical softmax, as word2vec and fastText build it.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace hogbatch {

// Lists of inner nodes, two to a word: the nodes from which its path goes to the heavier child,
// and the others.
struct HuffmanPaths {
  std::vector<int64_t> offsets{0};
  std::vector<int32_t> nodes;
};

// `counts` must be falling.
HuffmanPaths huffman_paths(std::span<const int64_t> counts);

}  // namespace hogbatch
