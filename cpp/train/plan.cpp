#include "train/plan.h"

#include <algorithm>

namespace hogbatch {

void Plan::draw(std::span<const int32_t> ids, const Sampling& sampling, Random random) {
  subsample(ids, sampling.keep, random);
  in_text_order_.clear();
  for (int32_t begin = 0; const int32_t end : sentence_ends_) {
    add_windows(begin, end, sampling, random);
    begin = end;
  }

  // Lanes stay several windows apart, however short the text.
  const int64_t count = in_text_order_.size();
  const int64_t per_window = (2 * sampling.window - 1) / sampling.batch_size + 1;
  const int64_t spacing = 4 * sampling.window * per_window;
  lanes = std::clamp<int64_t>(count / spacing, 1, sampling.share_negatives);
  const int64_t rounds = (count + lanes - 1) / lanes;
  minibatches.resize(count);
  Minibatch* next = minibatches.data();
  for (int32_t round = 0; round < rounds; ++round) {
    for (int32_t lane = 0; lane * rounds + round < count; ++lane) {
      const Minibatch& batch = in_text_order_[lane * rounds + round];
      *next++ = {batch.target, batch.begin, batch.end, round, lane};
    }
  }

  negatives_per_round_ = sampling.negative;
  negatives_.resize((rounds + 1) * sampling.negative);
  draw_words(sampling.noise, random, negatives_);
}

// Items are written first and counted after, as no branch here could be predicted.
void Plan::subsample(std::span<const int32_t> ids, std::span<const float> keep, Random& random) {
  words.resize(ids.size());
  sentence_ends_.resize(ids.size() + 1);
  int32_t kept = 0, sentences = 0;
  for (const int32_t id : ids) {
    const bool is_word = id != kSentenceEnd;
    const float chance = keep[std::min<uint32_t>(id, keep.size() - 1)];
    words[kept] = id;
    sentence_ends_[sentences] = kept;
    kept += is_word & (random.uniform() < chance);
    sentences += !is_word;
  }
  words_read = ids.size() - sentences;
  words.resize(kept);
  sentence_ends_[sentences] = kept;
  sentence_ends_.resize(sentences + 1);
}

void Plan::add_windows(int32_t begin, int32_t end, const Sampling& sampling, Random& random) {
  if (end - begin < 2) return;
  const int32_t batch_size = sampling.batch_size;
  for (int32_t target = begin; target < end; ++target) {
    const int32_t reach =
        sampling.shrink_window ? 1 + random.below(sampling.window) : sampling.window;
    int32_t first = std::max(begin, target - reach);
    const int32_t last = std::min(end, target + reach + 1);
    for (int32_t left = last - first - 1; left > batch_size; left -= batch_size) {
      const int32_t stop = first + batch_size + (first <= target && target < first + batch_size);
      in_text_order_.emplace_back(target, first, stop);
      first = stop;
    }
    in_text_order_.emplace_back(target, first, last);
  }
}

std::vector<std::span<const int32_t>> split_into_tasks(std::span<const int32_t> ids,
                                                       const Sampling& sampling) {
  // Long enough to give distant lanes, short enough to bound a plan's negatives.
  const size_t draws = (sampling.window / sampling.batch_size + 1) * sampling.negative;
  const size_t length = std::clamp<size_t>((1 << 22) / draws, 16, 4096);
  std::vector<std::span<const int32_t>> tasks;
  while (ids.size() > 2 * length) {
    const auto from = ids.begin() + length;
    const size_t size = std::find(from, from + length, kSentenceEnd) - ids.begin();
    tasks.push_back(ids.first(size));
    ids = ids.subspan(size);
  }
  tasks.push_back(ids);
  return tasks;
}

}  // namespace hogbatch
