// Random numbers, and the alias table that negatives are drawn from.
#pragma once

#include <c10/util/Exception.h>

#include <cstdint>
#include <numeric>
#include <span>
#include <vector>

namespace hogbatch {

// SplitMix64. Streams with different numbers start at unrelated places of its cycle.
class Random {
 public:
  Random(uint64_t seed, uint64_t stream) : state_(mix(mix(seed) + stream)) {}

  uint64_t next() { return mix(state_ += 0x9E3779B97F4A7C15); }
  float uniform() { return static_cast<int32_t>(next() >> 40) * 0x1p-24f; }
  int64_t below(int64_t bound) { return (static_cast<__uint128_t>(next()) * bound) >> 64; }

 private:
  static uint64_t mix(uint64_t x) {
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB;
    return x ^ (x >> 31);
  }

  uint64_t state_;
};

// Slot i gives word i with probability threshold / 2^31, and otherwise its alias.
struct AliasSlot {
  int32_t threshold;
  int32_t alias;
};

inline void draw_words(std::span<const AliasSlot> table, Random& random, std::span<int32_t> words) {
  // Most slots are not in the cache. Asked for together, they arrive together.
  for (int32_t& word : words) __builtin_prefetch(&table[word = random.below(table.size())]);
  for (int32_t& word : words) {
    const AliasSlot slot = table[word];
    const bool stays = static_cast<int32_t>(random.next() >> 33) < slot.threshold;
    TORCH_CHECK_INDEX(static_cast<size_t>(slot.alias) < table.size(), "noise holds index ",
                      slot.alias, ", which is out of range for ", table.size(), " rows");
    word = slot.alias + stays * (word - slot.alias);
  }
}

// Vose's method: each light slot is topped up from a heavy one.
inline void fill_alias_table(std::span<const double> weights, std::span<AliasSlot> table) {
  const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
  std::vector<double> mass(weights.size());
  std::vector<int32_t> light, heavy;
  for (int32_t word = 0; word < std::ssize(weights); ++word) {
    mass[word] = weights[word] / total * weights.size();
    table[word] = {0, word};
    (mass[word] < 1 ? light : heavy).push_back(word);
  }
  while (!light.empty() && !heavy.empty()) {
    const int32_t word = light.back(), donor = heavy.back();
    light.pop_back();
    table[word] = {static_cast<int32_t>(mass[word] * 0x1p31), donor};
    mass[donor] = (mass[donor] + mass[word]) - 1;
    if (mass[donor] < 1) {
      heavy.pop_back();
      light.push_back(donor);
    }
  }
}

}  // namespace hogbatch
