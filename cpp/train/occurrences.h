#pragma once

#include <array>
#include <cstdint>
#include <span>

namespace hogbatch {

// How often each row is named in one block. See Note [Damping]. Ids that share a slot count as one
// row, which is rare and only damps a little more.
template <uint32_t kSlots = 4096>
class Occurrences {
 public:
  // Returns how many pairs of equal ids this adds.
  int64_t add(std::span<const int32_t> ids) {
    int64_t repeats = 0;
    for (const int32_t id : ids) repeats += counts_[slot(id)]++;
    return repeats;
  }
  void forget(std::span<const int32_t> ids) {
    for (const int32_t id : ids) counts_[slot(id)] = 0;
  }
  int32_t of(int32_t id) const { return counts_[slot(id)]; }

 private:
  static uint32_t slot(uint32_t id) { return id % kSlots; }

  std::array<uint16_t, kSlots> counts_{};
};

}  // namespace hogbatch
