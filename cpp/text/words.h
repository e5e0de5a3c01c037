// Words cross as Arrow lays them out: one tensor of bytes, and one of the offsets between words.
#pragma once

#include <ATen/ops/from_blob.h>

#include <memory>
#include <string_view>

#include "common/checks.h"

namespace hogbatch {

inline std::string_view as_text(const at::Tensor& bytes) {
  const auto span = checked_span<uint8_t>("bytes", bytes);
  return {reinterpret_cast<const char*>(span.data()), span.size()};
}

// A tensor that takes over a string's or a vector's memory.
template <typename Items>
at::Tensor as_tensor(Items items, at::ScalarType type = at::kByte) {
  const auto kept = std::make_shared<Items>(std::move(items));
  return at::from_blob(kept->data(), {std::ssize(*kept)}, [kept](void*) {}, type);
}

class Words {
 public:
  Words(const at::Tensor& bytes, const at::Tensor& offsets)
      : text_(as_text(bytes)), edges_(checked_span<int64_t>("offsets", offsets)) {
    check_range("the number of offsets", edges_.size(), 1, INT32_MAX);
  }

  int64_t size() const { return edges_.size() - 1; }

  std::string_view operator[](int64_t i) const {
    TORCH_CHECK(0 <= edges_[i] && edges_[i] < edges_[i + 1] && edges_[i + 1] <= std::ssize(text_),
                "word ", i, " is empty or lies outside the bytes");
    return text_.substr(edges_[i], edges_[i + 1] - edges_[i]);
  }

 private:
  std::string_view text_;
  std::span<const int64_t> edges_;
};

}  // namespace hogbatch
