// See Note [Damping].
#pragma once

#include <initializer_list>

#include "train/block/workspace.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

// Fills Workspace::repeats, and returns their number. A repeat could not be predicted, so it takes
// no branch.
INLINE inline int64_t find_repeats(const Workspace& space, const int32_t* ids,
                                   std::initializer_list<Range> ranges) {
  int64_t rows = 0, count = 0;
  for (const Range range : ranges) rows += range.end - range.begin;
  const uint32_t mask = slots_for(rows) - 1;
  int32_t* const slots = space.slots;
  Repeat* const repeats = space.repeats;
  std::memset(slots, -1, (mask + 1) * sizeof(int32_t));
  for (const Range range : ranges) {
    for (int64_t row = range.begin; row < range.end; ++row) {
      const int32_t id = ids[row];
      // An empty slot holds the largest unsigned number, and a full one an earlier row.
      const auto first_in = [&](uint32_t slot) { return smaller<uint32_t>(slots[slot], row); };
      uint32_t slot = (id * 0x9E3779B97F4A7C15 >> 32) & mask;
      while (ids[first_in(slot)] != id) [[unlikely]]
        slot = (slot + 1) & mask;
      const int32_t first = slots[slot] = first_in(slot);
      repeats[count] = {static_cast<int32_t>(row), first};
      count += first != row;
    }
  }
  return count;
}

// Sets Side::factor to the damping of each row. Each range begins at a whole vector.
FLATTEN void find_damping(const Workspace& space, const Side& side,
                          std::initializer_list<Range> ranges, float lr) {
  const Repeat* const repeats = space.repeats;
  const Repeat* const end = repeats + find_repeats(space, side.ids, ranges);
  const auto for_vectors = [&](const auto& body) INLINE {
    for (const Range range : ranges) {
      for (int64_t row = range.begin; row < range.end; row += kLanes) body(row);
    }
  };
  for_vectors([&](int64_t row) INLINE { store(side.occurrences + row, filled<Floats>(1.f)); });
  for (const Repeat* repeat = repeats; repeat < end; ++repeat) {
    side.bound[repeat->first] += side.bound[repeat->row];
    side.occurrences[repeat->first] += 1;
  }
  for_vectors([&](int64_t row) INLINE {
    const Floats limit = kMaxUpdateBound / square_root(load<Floats>(side.occurrences + row));
    const Floats bound = load<Floats>(side.bound + row) * __builtin_fabsf(lr);
    store(side.factor + row, limit / larger_magnitude(bound, limit));
  });
  for (const Repeat* repeat = repeats; repeat < end; ++repeat) {
    side.factor[repeat->row] = side.factor[repeat->first];
  }
}

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
