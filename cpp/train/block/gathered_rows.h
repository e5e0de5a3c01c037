#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "train/block/block.h"

namespace hogbatch {

// The rows for a list of ids, found once for all the blocks of a task.
class GatheredRows {
 public:
  // The list goes on for `margin` places at each end, with an id that is no word's. A block may
  // name those rows as long as it pairs them with none.
  void gather(const auto& rows, std::span<const int32_t> ids, int32_t margin) {
    margin_ = margin;
    const size_t size = ids.size() + 2 * margin;
    ids_.assign(size, -1);
    values_.assign(size, rows.find(0));
    results_.assign(size, rows.destination(0));
    std::ranges::copy(ids, ids_.begin() + margin);
    find_again(rows, 0, ids.size());
  }

  void find_again(const auto& rows, int32_t begin, int32_t end) {
    for (int32_t at = margin_ + begin; at < margin_ + end; ++at) values_[at] = rows.find(ids_[at]);
    std::copy_n(values_.data() + margin_ + begin, end - begin, results_.data() + margin_ + begin);
    for (int32_t at = margin_ + begin; rows.has_frozen() && at < margin_ + end; ++at) {
      results_[at] = rows.destination(ids_[at]);
    }
  }

  // The rows from `first` on. Those that are `ahead` places further are prefetched.
  BlockRows from(int32_t first, int32_t ahead) const {
    const int32_t at = margin_ + first;
    return {&ids_[at], &values_[at], &results_[at], &values_[at + ahead]};
  }

 private:
  int32_t margin_ = 0;
  std::vector<int32_t> ids_;
  std::vector<float*> values_, results_;
};

}  // namespace hogbatch
