#include "train/plan.h"

#include <algorithm>

namespace hogbatch {

void Plan::draw(std::span<const int32_t> ids, const Sampling& sampling, Random random) {
  words.resize(ids.size());
  in_text_order_.clear();
  int32_t kept = 0, sentence = 0;
  words_read = 0;
  for (const int32_t id : ids) {
    if (id == kSentenceEnd) {
      add_windows(sentence, kept, sampling, random);
      sentence = kept;
    } else {
      words[kept] = id;
      kept += random.uniform() < sampling.keep[id];
      ++words_read;
    }
  }
  add_windows(sentence, kept, sampling, random);
  words.resize(kept);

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
  for (int32_t& word : negatives_) word = hogbatch::draw(sampling.noise, random);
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
