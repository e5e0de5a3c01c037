#include "train/block/plan.h"

namespace hogbatch {

void BlockPlan::draw(std::span<const int32_t> ids, const Sampling& sampling, Random random) {
  text.subsample(ids, sampling.keep, random);
  const int32_t count = text.words.size(), size = sampling.block_words;
  windows.resize(count);
  for (int32_t begin = 0; const int32_t end : text.sentence_ends) {
    std::fill(windows.begin() + begin, windows.begin() + end, Positions{begin, end});
    begin = end;
  }

  blocks.resize((count + size - 1) / size);
  // One more set than there are blocks, so that the last block too can look ahead.
  negatives_.resize((blocks.size() + 1) * sampling.block_negatives);
  draw_words(sampling.noise, random, negatives_);
  const auto negatives_of = [&](int64_t block) {
    return std::span(negatives_)
        .subspan(block * sampling.block_negatives, sampling.block_negatives);
  };

  for (int32_t number = 0; number < std::ssize(blocks); ++number) {
    const Positions words{number * size, std::min(count, (number + 1) * size)};
    const int32_t drawn = sampling.draw_reach(random);
    int32_t used = 0;
    for (int32_t word = words.begin; word < words.end; ++word) {
      Positions& window = windows[word];
      window = {std::max(window.begin, word - drawn), std::min(window.end, word + drawn + 1)};
      used = std::max({used, word - window.begin, window.end - 1 - word});
    }
    blocks[number] = {words, used, negatives_of(number), negatives_of(number + 1)};
  }
}

}  // namespace hogbatch
