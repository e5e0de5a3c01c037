// The two ends of a sync, each fused into one pass over its rows, with no temporaries.
#include <torch/library.h>

#include <bit>

#include "train/checks.h"

namespace hogbatch {
namespace {

using at::Tensor;
constexpr int64_t kGrain = 1 << 16;

template <typename T>
T* checked_cells(const char* name, const Tensor& tensor, const Tensor& local) {
  TORCH_CHECK(tensor.sizes() == local.sizes(), name, " must have shape ", local.sizes(), ", got ",
              tensor.sizes());
  return const_cast<T*>(checked_span<T>(name, tensor, 2).data());
}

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

// sent = local - agreed
void pack_changes(const Tensor& local, const Tensor& agreed, const Tensor& sent) {
  const float* ours = checked_cells<float>("local", local, local);
  const float* base = checked_cells<float>("agreed", agreed, local);
  with_wire_type(sent, [&]<typename Wire>(Wire) {
    Wire* out = checked_cells<Wire>("sent", sent, local);
    at::parallel_for(0, local.numel(), kGrain, [=](int64_t begin, int64_t end) {
      for (int64_t i = begin; i < end; ++i) narrow(ours[i] - base[i], out[i]);
    });
  });
}

// Puts the ranks' mean change in the place of our own. What this rank has learnt since, and what
// rounding left unsent, stays in `local` for the next sync.
void apply_changes(const Tensor& local, const Tensor& agreed, const std::optional<Tensor>& velocity,
                   const Tensor& sent, const Tensor& summed, int64_t ranks, double momentum) {
  float* ours = checked_cells<float>("local", local, local);
  float* base = checked_cells<float>("agreed", agreed, local);
  float* speed = velocity ? checked_cells<float>("velocity", *velocity, local) : nullptr;
  check_range("ranks", ranks, 1, INT32_MAX);
  const float share = 1.f / ranks, carried = momentum;
  with_wire_type(sent, [&]<typename Wire>(Wire) {
    const Wire* own = checked_cells<Wire>("sent", sent, local);
    const Wire* all = checked_cells<Wire>("summed", summed, local);
    at::parallel_for(0, local.numel(), kGrain, [=](int64_t begin, int64_t end) {
#pragma omp simd
      for (int64_t i = begin; i < end; ++i) {
        float step = static_cast<float>(all[i]) * share;
        if (speed) step += carried * (speed[i] = carried * speed[i] + step);  // Nesterov's form
        base[i] += step;
        ours[i] += step - static_cast<float>(own[i]);
      }
    });
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_pack_changes(Tensor local, Tensor agreed, Tensor(a!) sent) -> ()");
  m.def(
      "_apply_changes(Tensor(a!) local, Tensor(b!) agreed, Tensor(c!)? velocity, Tensor sent, "
      "Tensor summed, int ranks, float momentum) -> ()");
}

TORCH_LIBRARY_IMPL(hogbatch, CPU, m) {
  m.impl("_pack_changes", pack_changes);
  m.impl("_apply_changes", apply_changes);
}

}  // namespace hogbatch
