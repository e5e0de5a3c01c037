// Turns ids into blocks: runs of kept words that share their negatives. A block runs across
// sentence ends, and only the windows stop there.
//
// The words of a block also share one draw of the window's reach. Each word's windows are then
// distributed as in word2vec, and the band has no width that only a few of its words use.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <vector>

#include "train/kept_text.h"

namespace hogbatch {

// Positions in KeptText::words.
struct Positions {
  int32_t begin;
  int32_t end;

  int32_t size() const { return end - begin; }
};

struct PlannedBlock {
  Positions words;
  int32_t reach;  // no window of these words goes further
  std::span<const int32_t> negatives;
  std::span<const int32_t> next_negatives;
};

class BlockPlan {
 public:
  void draw(std::span<const int32_t> ids, const Sampling& sampling, Random random);

  // The word at a position, or the nearest one to it.
  int32_t word_near(int64_t position) const {
    return text.words[std::clamp<int64_t>(position, 0, text.words.size() - 1)];
  }
  // The words, and those up to `reach` away that the text has.
  Positions around(Positions words, int32_t reach) const {
    return {std::max(0, words.begin - reach),
            std::min<int32_t>(words.end + reach, text.words.size())};
  }
  std::span<const int32_t> words_at(Positions positions) const {
    return std::span(text.words).subspan(positions.begin, positions.size());
  }

  KeptText text;
  std::vector<Positions> windows;  // one around each word, which it includes
  std::vector<PlannedBlock> blocks;

 private:
  std::vector<int32_t> negatives_;
};

}  // namespace hogbatch
