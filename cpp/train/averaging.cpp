// The two ends of a sync, each fused into one pass over its rows, with no temporaries.
#include <torch/library.h>

#include <bit>

#include "common/checks.h"

namespace hogbatch {
namespace {

using at::Tensor;
constexpr int64_t kGrain = 1 << 16;

template <typename T>
T* checked_cells(const char* name, const Tensor& tensor, at::IntArrayRef shape) {
  TORCH_CHECK(tensor.sizes() == shape, name, " must have shape ", shape, ", got ", tensor.sizes());
  return const_cast<T*>(checked_span<T>(name, tensor, 2).data());
}

// Some rows of a matrix, which lie side by side on the wire. None may be named twice.
struct Selection {
  Selection(const Tensor& indices, const Tensor& matrix)
      : rows(checked_span<int64_t>("rows", indices)), dim(matrix.size(1)) {
    check_indices("rows", rows, 0, matrix.size(0));
  }

  std::array<int64_t, 2> wire_shape() const { return {std::ssize(rows), dim}; }

  // Calls body(cell of the matrix, cell on the wire) for all cells.
  void for_each_cell(const auto& shared_body) const {
    at::parallel_for(0, rows.size(), kGrain / (dim + 1) + 1, [&](int64_t begin, int64_t end) {
      const auto body = shared_body;  // a copy, which no store can change
      for (int64_t i = begin; i < end; ++i) {
        const int64_t in_matrix = rows[i] * dim, on_wire = i * dim, count = dim;
#pragma omp simd
        for (int64_t d = 0; d < count; ++d) body(in_matrix + d, on_wire + d);
      }
    });
  }

  std::span<const int64_t> rows;
  int64_t dim;
};

void narrow(float value, float& out) {
  out = value;
}

// Rounds to nearest. Unlike c10's conversion it has no branch for NaN, and so it vectorises.
void narrow(float value, at::BFloat16& out) {
  const uint32_t bits = std::bit_cast<uint32_t>(value);
  out.x = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

template <typename Body>
void with_wire_type(const Tensor& sent, Body body) {
  sent.scalar_type() == at::kBFloat16 ? body(at::BFloat16{}) : body(float{});
}

// sent = (local - agreed)[rows]
void pack_changes(const Tensor& local, const Tensor& agreed, const Tensor& rows,
                  const Tensor& sent) {
  const float* ours = checked_cells<float>("local", local, local.sizes());
  const float* base = checked_cells<float>("agreed", agreed, local.sizes());
  const Selection selection(rows, local);
  with_wire_type(sent, [&]<typename Wire>(Wire) {
    Wire* out = checked_cells<Wire>("sent", sent, selection.wire_shape());
    selection.for_each_cell(
        [=](int64_t cell, int64_t wire) { narrow(ours[cell] - base[cell], out[wire]); });
  });
}

// Puts the ranks' mean change in the place of our own. What this rank has learnt since, and what
// rounding left unsent, stays in `local` for the next sync.
void apply_changes(const Tensor& local, const Tensor& agreed, const std::optional<Tensor>& velocity,
                   const Tensor& rows, const Tensor& sent, const Tensor& summed, int64_t ranks,
                   double momentum) {
  float* ours = checked_cells<float>("local", local, local.sizes());
  float* base = checked_cells<float>("agreed", agreed, local.sizes());
  float* speed = velocity ? checked_cells<float>("velocity", *velocity, local.sizes()) : nullptr;
  const Selection selection(rows, local);
  check_range("ranks", ranks, 1, INT32_MAX);
  const float share = 1.f / ranks, carried = momentum;
  with_wire_type(sent, [&]<typename Wire>(Wire) {
    const Wire* own = checked_cells<Wire>("sent", sent, selection.wire_shape());
    const Wire* all = checked_cells<Wire>("summed", summed, selection.wire_shape());
    selection.for_each_cell([=](int64_t cell, int64_t wire) {
      float step = static_cast<float>(all[wire]) * share;
      if (speed) step += carried * (speed[cell] = carried * speed[cell] + step);  // Nesterov's form
      base[cell] += step;
      ours[cell] += step - static_cast<float>(own[wire]);
    });
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_pack_changes(Tensor local, Tensor agreed, Tensor rows, Tensor(a!) sent) -> ()");
  m.def(
      "_apply_changes(Tensor(a!) local, Tensor(b!) agreed, Tensor(c!)? velocity, Tensor rows, "
      "Tensor sent, "
      "Tensor summed, int ranks, float momentum) -> ()");
}

TORCH_LIBRARY_IMPL(hogbatch, CPU, m) {
  m.impl("_pack_changes", pack_changes);
  m.impl("_apply_changes", apply_changes);
}

}  // namespace hogbatch
