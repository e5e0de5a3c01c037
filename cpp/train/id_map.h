#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace hogbatch {

// Numbers the distinct ids that it is given from 0. Its size follows theirs, not the vocabulary's.
class IdMap {
 public:
  static constexpr int32_t kAbsent = -1;

  int32_t find(int32_t id) const { return slots_[slot_of(id)].number; }

  // Returns whether the id is new.
  bool add(int32_t id) {
    if (kSlotsPerId * ids_.size() == slots_.size()) grow();
    Slot& slot = slots_[slot_of(id)];
    if (slot.id == id) return false;
    slot = {id, static_cast<int32_t>(ids_.size())};
    ids_.push_back(id);
    return true;
  }

  void clear() {
    // Last first, since the way to an id's slot may lead over those of earlier ones.
    for (; !ids_.empty(); ids_.pop_back()) slots_[slot_of(ids_.back())] = {};
  }

 private:
  // So sparse that the first slot is nearly always the right one.
  static constexpr size_t kSlotsPerId = 8;

  struct Slot {
    int32_t id = kAbsent;
    int32_t number = kAbsent;
  };

  size_t slot_of(int32_t id) const {
    size_t at = (id * 0x9E3779B9u * uint64_t{slots_.size()}) >> 32;
    while (slots_[at].id != id && slots_[at].id != kAbsent) at = (at + 1) & (slots_.size() - 1);
    return at;
  }

  void grow() {
    slots_.assign(2 * slots_.size(), {});
    for (int32_t number = 0; const int32_t id : ids_) slots_[slot_of(id)] = {id, number++};
  }

  std::vector<Slot> slots_ = std::vector<Slot>(2048);
  std::vector<int32_t> ids_;
};

}  // namespace hogbatch
