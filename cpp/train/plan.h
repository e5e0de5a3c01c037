// Turns ids into minibatches: subsampling, windows and negatives.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "train/sampling.h"

namespace hogbatch {

constexpr int32_t kSentenceEnd = -1;

struct Sampling {
  // Each word's chance to survive subsampling. The last holds for all later words too, which keeps
  // the table small enough to stay in the cache.
  std::span<const float> keep;
  std::span<const AliasSlot> noise;
  int64_t window;
  bool shrink_window;
  int64_t negative;
  int64_t batch_size;
  int64_t share_negatives;  // see Note [Sharing negatives]
};

// Positions in Plan::words. The contexts are [begin, end), less the target.
struct Minibatch {
  int32_t target;
  int32_t begin;
  int32_t end;
  int32_t round = 0;  // the minibatches of a round share their negatives
  int32_t lane = 0;
};

// Note [Sharing negatives]
// Most rows that a step brings in from memory are negatives. So the text is cut into
// `share_negatives` lanes, and one minibatch of each lane in turn runs on the same negatives.
// Sharing between neighbouring windows instead ruins accuracy: they hold the same context words,
// which would then meet too few distinct negatives.
class Plan {
 public:
  void draw(std::span<const int32_t> ids, const Sampling& sampling, Random random);

  // There is one more set than there are rounds, so that the last round too can look ahead.
  std::span<const int32_t> negatives_of(int64_t round) const {
    return std::span(negatives_).subspan(round * negatives_per_round_, negatives_per_round_);
  }

  std::vector<int32_t> words;  // those that survived subsampling
  std::vector<Minibatch> minibatches;
  int64_t lanes = 1;
  int64_t words_read = 0;

 private:
  void subsample(std::span<const int32_t> ids, std::span<const float> keep, Random& random);
  void add_windows(int32_t begin, int32_t end, const Sampling& sampling, Random& random);

  std::vector<int32_t> sentence_ends_;
  std::vector<Minibatch> in_text_order_;
  std::vector<int32_t> negatives_;
  int64_t negatives_per_round_ = 0;
};

// Cuts a chunk into the pieces that threads take in turn, at sentence ends where there are any.
// A piece's random stream depends on its number only, not on the thread that takes it.
std::vector<std::span<const int32_t>> split_into_tasks(std::span<const int32_t> ids,
                                                       const Sampling& sampling);

}  // namespace hogbatch
