// Counts tokens on all threads, in bounded memory.
#pragma once

#include <cstdint>
#include <deque>
#include <string>
#include <string_view>
#include <vector>

#include "text/split.h"
#include "text/word_table.h"

namespace hogbatch {

// Threads first sort the tokens of their slices by shard, then each fills whole shards, so nothing
// is locked and no word is stored twice.
class Counter {
 public:
  // With `pairs`, neighbouring tokens are counted too, as the word "first<kTokenEnd>second".
  Counter(size_t max_bytes, bool pairs) : max_bytes_(max_bytes), pairs_(pairs) {}

  // Returns the number of tokens in the passage.
  int64_t add(std::string_view passage, const Splitter& splitter);
  void add_word(std::string_view word, int64_t count);

  // Drops the rarest words until the tables fit. The result does not depend on the threads.
  void enforce_limit();

  template <typename Visit>
  void for_each(Visit visit) const {
    for (const WordTable& shard : shards_) shard.for_each(visit);
  }

  // Words have been dropped at this count or under. Zero means that all counts are exact.
  int64_t pruned_at() const { return pruned_at_; }

 private:
  static constexpr size_t kShards = 256;
  static size_t shard_of(const Key& key) { return key.hash >> 56; }

  struct WordCount {
    Key key;
    int64_t count;
  };

  struct alignas(64) Slice {
    void add(std::string_view word);
    void add_pair(std::string_view first, std::string_view second);
    void clear();

    std::vector<WordCount> by_shard[kShards];
    // Where a recent word may be in its shard's list. It keeps frequent words from being listed
    // again and again, which would leave one shard with much of the work.
    uint32_t recent[8192] = {};
    std::deque<std::string> pairs;
    int64_t tokens = 0;
  };

  size_t max_bytes_;
  bool pairs_;
  int64_t pruned_at_ = 0;
  std::vector<WordTable> shards_{kShards};
  std::vector<Slice> slices_;
};

}  // namespace hogbatch
