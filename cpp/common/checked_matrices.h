// What all training ops ask of their matrices and their learning rate.
#pragma once

#include <cmath>
#include <limits>

#include "common/checks.h"
#include "common/matrix.h"

namespace hogbatch {

inline Matrix checked_matrix(const char* name, const at::Tensor& weights) {
  check_tensor(name, weights, at::kFloat, 2);
  const int64_t rows = weights.size(0), dim = weights.size(1);
  TORCH_CHECK(rows > 0 && dim > 0, name, " must not be empty, got shape ", weights.sizes());
  TORCH_CHECK((dim == 1 || weights.stride(1) == 1) && (rows == 1 || weights.stride(0) >= dim), name,
              " must have contiguous rows that do not overlap, got strides ", weights.strides());
  return {weights.mutable_data_ptr<float>(), rows, dim, rows == 1 ? dim : weights.stride(0)};
}

inline std::pair<Matrix, Matrix> checked_matrices(const at::Tensor& w_in, const at::Tensor& w_out) {
  const Matrix in = checked_matrix("w_in", w_in), out = checked_matrix("w_out", w_out);
  TORCH_CHECK(in.dim == out.dim, "w_in and w_out must have rows of one length, got shapes ",
              w_in.sizes(), " and ", w_out.sizes());
  const auto before = [](const Matrix& a, const Matrix& b) {
    return a.row(a.rows - 1) + a.dim <= b.data;
  };
  const int64_t gap = std::abs(in.data - out.data) % in.stride;
  const bool side_by_side = in.stride == out.stride && gap >= in.dim && gap + in.dim <= in.stride;
  TORCH_CHECK(before(in, out) || before(out, in) || side_by_side,
              "w_in and w_out must not share memory");
  return {in, out};
}

inline void check_lr(double lr) {
  TORCH_CHECK(std::abs(lr) <= std::numeric_limits<float>::max(), "lr must be finite, got ", lr);
}

// Lets autograd notice that a tensor which it saved has changed.
inline void mark_changed(const at::Tensor& weights) {
  if (!weights.is_inference()) weights.unsafeGetTensorImpl()->bump_version();
}

}  // namespace hogbatch
