// Argument checks that the ops share. Each error names the argument and its value.
#pragma once

#include <ATen/Parallel.h>
#include <ATen/core/Tensor.h>

#include <algorithm>
#include <span>

namespace hogbatch {

inline void check_tensor(const char* name, const at::Tensor& tensor, at::ScalarType type,
                         int64_t dims) {
  TORCH_CHECK(tensor.is_cpu() && tensor.layout() == at::kStrided, name,
              " must be a dense CPU tensor, got ", tensor.layout(), " on ", tensor.device());
  TORCH_CHECK(tensor.scalar_type() == type, name, " must have dtype ",
              c10::getDtypeNames(type).first, ", got ",
              c10::getDtypeNames(tensor.scalar_type()).first);
  TORCH_CHECK(tensor.dim() == dims, name, " must have ", dims, " dimension(s), got shape ",
              tensor.sizes());
}

template <typename T>
std::span<const T> checked_span(const char* name, const at::Tensor& tensor, int64_t dims = 1) {
  check_tensor(name, tensor, c10::CppTypeToScalarType<T>(), dims);
  TORCH_CHECK(tensor.is_contiguous(), name, " must be contiguous, got strides ", tensor.strides());
  return {tensor.const_data_ptr<T>(), static_cast<size_t>(tensor.numel())};
}

inline void check_range(const char* name, int64_t value, int64_t low, int64_t high) {
  TORCH_CHECK(low <= value && value <= high, name, " must be from ", low, " to ", high, ", got ",
              value);
}

template <typename T, typename Index = std::identity>
void check_indices(const char* name, std::span<const T> items, int64_t low, int64_t rows,
                   Index index = {}) {
  at::parallel_for(0, items.size(), 1 << 16, [&](int64_t begin, int64_t end) {
    auto least = index(items[begin]), most = least;
    for (int64_t i = begin; i < end; ++i) {
      least = std::min(least, index(items[i]));
      most = std::max(most, index(items[i]));
    }
    TORCH_CHECK_INDEX(least >= low && most < rows, name, " holds index ",
                      least < low ? least : most, ", which is out of range for ", rows, " rows");
  });
}

}  // namespace hogbatch
