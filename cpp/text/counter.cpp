#include "text/counter.h"

#include <ATen/Parallel.h>

namespace hogbatch {

inline void Counter::Slice::add(std::string_view word) {
  const Key key(word);
  std::vector<WordCount>& list = by_shard[shard_of(key)];
  uint32_t& place = recent[key.hash % std::size(recent)];
  if (place < list.size() && list[place].key == key) {
    ++list[place].count;
  } else {
    place = list.size();
    list.push_back({key, 1});
  }
}

void Counter::Slice::add_pair(std::string_view first, std::string_view second) {
  add(pairs.emplace_back(first).append(1, kTokenEnd).append(second));
}

void Counter::Slice::clear() {
  for (auto& list : by_shard) list.clear();
  pairs.clear();
  tokens = 0;
}

int64_t Counter::add(std::string_view passage, const Splitter& splitter) {
  const auto texts = splitter.slices(passage, at::get_num_threads(), /*whole_lines=*/pairs_);
  if (slices_.size() < texts.size()) slices_.resize(texts.size());
  at::parallel_for(0, texts.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      Slice& slice = slices_[i];
      slice.clear();
      std::string_view previous;
      const auto on_token = [&](std::string_view token) {
        TORCH_CHECK_VALUE(token.size() <= kLongestToken, "a token is ", token.size(),
                          " bytes long, and the limit is ", kLongestToken);
        ++slice.tokens;
        slice.add(token);
        if (pairs_ && !previous.empty()) slice.add_pair(previous, token);
        previous = token;
      };
      splitter.split(texts[i], on_token, [&] { previous = {}; });
    }
  });

  at::parallel_for(0, kShards, 1, [&](int64_t begin, int64_t end) {
    constexpr size_t kAhead = 12;
    for (int64_t shard = begin; shard < end; ++shard) {
      WordTable& table = shards_[shard];
      for (size_t i = 0; i < texts.size(); ++i) {
        const std::vector<WordCount>& list = slices_[i].by_shard[shard];
        for (size_t j = 0; j < list.size(); ++j) {
          if (j + kAhead < list.size()) table.prefetch(list[j + kAhead].key);
          table[list[j].key] += list[j].count;
        }
      }
    }
  });
  enforce_limit();

  int64_t tokens = 0;
  for (size_t i = 0; i < texts.size(); ++i) tokens += slices_[i].tokens;
  return tokens;
}

void Counter::add_word(std::string_view word, int64_t count) {
  const Key key(word);
  shards_[shard_of(key)][key] += count;
}

void Counter::enforce_limit() {
  const auto bytes = [&] {
    size_t total = 0;
    for (const WordTable& shard : shards_) total += shard.bytes();
    return total;
  };
  if (bytes() <= max_bytes_) return;
  // Going down to half keeps the next pruning from coming at once.
  for (int64_t cut = 1; bytes() > max_bytes_ / 2; cut += cut / 4 + 1) {
    pruned_at_ = std::max(pruned_at_, cut);
    at::parallel_for(0, kShards, 1, [&](int64_t begin, int64_t end) {
      for (int64_t shard = begin; shard < end; ++shard) {
        WordTable kept;
        shards_[shard].for_each([&](std::string_view word, int64_t count) {
          if (count > cut) kept[Key(word)] = count;
        });
        std::swap(shards_[shard], kept);
      }
    });
  }
}

}  // namespace hogbatch
