// The three passes of a sync. hogbatch_torch/_ranks/replica.py has the outline.
#include <torch/library.h>

#include "common/checked_matrices.h"
#include "sync/wire.h"

namespace hogbatch {
namespace {

using at::Tensor;
constexpr int64_t kValuesWorthAThread = 1 << 16;
constexpr int64_t kNoRow = -1;

Matrix checked_like(const char* name, const Tensor& tensor, const Tensor& other) {
  TORCH_CHECK(tensor.sizes() == other.sizes(), name, " must have shape ", other.sizes(), ", got ",
              tensor.sizes());
  return checked_matrix(name, tensor);
}

// A message for each rank, with the same number of rows in each. It may be a part of a longer one.
class Messages {
 public:
  Messages(const char* name, const Tensor& bytes, int64_t ranks, int64_t rows, const Wire& wire)
      : row_bytes_(wire.row_bytes()) {
    check_tensor(name, bytes, at::kByte, 2);
    TORCH_CHECK(bytes.size(0) == ranks && bytes.size(1) == rows * row_bytes_ &&
                    (rows == 0 || bytes.stride(1) == 1),
                name, " must be ", ranks, " contiguous rows of ", rows * row_bytes_,
                " bytes, got shape ", bytes.sizes());
    data_ = bytes.mutable_data_ptr<uint8_t>();
    stride_ = bytes.stride(0);
  }

  uint8_t* row(int64_t rank, int64_t index) const {
    return data_ + rank * stride_ + index * row_bytes_;
  }

 private:
  uint8_t* data_;
  int64_t stride_;
  int64_t row_bytes_;
};

// Calls body(owner, index, row, scratch) for each owner's row in each slot. No slot or row may be
// named twice. Slot s holds the rows from order[s * ranks] on, which mostly lie side by side.
void for_each_row(const Tensor& order, const Tensor& slots, int64_t ranks, const Matrix& matrix,
                  const Wire& wire, const auto& body) {
  const auto rows = checked_span<int64_t>("order", order);
  const auto chosen = checked_span<int64_t>("slots", slots);
  check_range("the number of ranks", ranks, 1, INT32_MAX);
  check_indices("slots", chosen, 0, (std::ssize(rows) + ranks - 1) / ranks);
  const int64_t grain = kValuesWorthAThread / (matrix.dim * ranks);
  at::parallel_for(0, chosen.size(), grain, [&](int64_t begin, int64_t end) {
    std::vector<float> scratch = wire.zero_row();
    for (int64_t index = begin; index < end; ++index) {
      for (int64_t owner = 0; owner < ranks; ++owner) {
        const int64_t place = chosen[index] * ranks + owner;
        const int64_t id = place < std::ssize(rows) ? rows[place] : kNoRow;
        check_range("a row", id, kNoRow, matrix.rows - 1);
        std::ranges::fill(scratch, 0.f);
        body(owner, index, id, scratch.data());
      }
    }
  });
}

// sent = local - agreed, for the rows of these slots. Those before `hot_slots` then give up the
// fraction `withdrawn` of what they sent. See Note [Delayed steps].
void pack_changes(const Tensor& local, const Tensor& agreed, const Tensor& order,
                  const Tensor& slots, const Tensor& sent, int64_t bits, int64_t hot_slots,
                  double withdrawn) {
  const Matrix ours = checked_matrix("local", local), base = checked_like("agreed", agreed, local);
  const Wire wire(ours.dim, bits);
  const Messages out("sent", sent, sent.size(0), slots.numel(), wire);
  const auto chosen = checked_span<int64_t>("slots", slots);
  for_each_row(order, slots, sent.size(0), ours, wire,
               [&](int64_t owner, int64_t index, int64_t id, float* change) {
                 if (id != kNoRow) {
                   std::transform(ours.row(id), ours.row(id) + ours.dim, base.row(id), change,
                                  std::minus());
                 }
                 wire.quantize(change, out.row(owner, index));
                 if (id != kNoRow && chosen[index] < hot_slots) {
                   std::copy_n(ours.row(id), ours.dim, change);
                   wire.add_dequantized(out.row(owner, index), -withdrawn, change);
                   std::copy_n(change, ours.dim, ours.row(id));
                 }
               });
}

// The owner's part: a step of Nesterov momentum along the mean of the ranks' changes, or for hot
// slots just that mean. The reply's quantization error is kept in `residual`, and added to the next
// (error feedback). It takes one thread, since training has the others.
void combine_changes(const Tensor& received, const std::optional<Tensor>& velocity,
                     const Tensor& residual, const Tensor& slots, const Tensor& reply, int64_t bits,
                     int64_t active_ranks, double momentum, int64_t hot_slots) {
  const Matrix errors = checked_matrix("residual", residual);
  const Matrix velocities = velocity ? checked_like("velocity", *velocity, residual) : Matrix{};
  const auto ids = checked_span<int64_t>("slots", slots);
  check_range("active_ranks", active_ranks, 1, INT32_MAX);
  const Wire wire(errors.dim, bits);
  const int64_t ranks = received.size(0), dim = errors.dim;
  const Messages in("received", received, ranks, ids.size(), wire);
  const Messages out("reply", reply, 1, ids.size(), wire);
  for (const int64_t id : ids) check_range("a slot", id, 0, errors.rows - 1);
  const float decay = momentum;
  std::vector<float> step = wire.zero_row();
  for (int64_t i = 0; i < std::ssize(ids); ++i) {
    std::ranges::fill(step, 0.f);
    for (int64_t rank = 0; rank < ranks; ++rank) {
      wire.add_dequantized(in.row(rank, i), 1.f / active_ranks, step.data());
    }
    if (velocity && ids[i] >= hot_slots) {
      float* const v = velocities.row(ids[i]);
      for (int64_t d = 0; d < dim; ++d) step[d] += decay * (v[d] = decay * v[d] + step[d]);
    }
    float* const error = errors.row(ids[i]);
    for (int64_t d = 0; d < dim; ++d) step[d] += error[d];
    wire.quantize(step.data(), out.row(0, i));
    wire.add_dequantized(out.row(0, i), -1, step.data());
    std::copy_n(step.data(), dim, error);
  }
}

// Puts the owners' steps in the place of our own changes. What this rank has learnt since stays in
// `local` for the next sync, and so does the quantization error of what it sent.
void apply_changes(const Tensor& local, const Tensor& agreed, const Tensor& order,
                   const Tensor& slots, const Tensor& sent, const Tensor& steps, int64_t bits,
                   int64_t hot_slots, double withdrawn) {
  const Matrix ours = checked_matrix("local", local), base = checked_like("agreed", agreed, local);
  const Wire wire(ours.dim, bits);
  const Messages own("sent", sent, sent.size(0), slots.numel(), wire);
  const Messages all("steps", steps, sent.size(0), slots.numel(), wire);
  const auto chosen = checked_span<int64_t>("slots", slots);
  for_each_row(order, slots, sent.size(0), ours, wire,
               [&](int64_t owner, int64_t index, int64_t id, float* step) {
                 if (id == kNoRow) return;
                 wire.add_dequantized(all.row(owner, index), 1, step);
                 std::transform(step, step + base.dim, base.row(id), base.row(id), std::plus());
                 const float kept = chosen[index] < hot_slots ? 1 - withdrawn : 1;
                 wire.add_dequantized(own.row(owner, index), -kept, step);
                 std::transform(step, step + ours.dim, ours.row(id), ours.row(id), std::plus());
               });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_row_bytes(int dim, int bits) -> int",
        [](int64_t dim, int64_t bits) { return Wire(dim, bits).row_bytes(); });
  m.def(
      "_pack_changes(Tensor(a!) local, Tensor agreed, Tensor order, Tensor slots, Tensor(b!) sent, "
      "int bits, int hot_slots, float withdrawn) -> ()");
  m.def(
      "_combine_changes(Tensor received, Tensor(a!)? velocity, Tensor(b!) residual, Tensor slots, "
      "Tensor(c!) reply, int bits, int active_ranks, float momentum, int hot_slots) -> ()");
  m.def(
      "_apply_changes(Tensor(a!) local, Tensor(b!) agreed, Tensor order, Tensor slots, "
      "Tensor sent, Tensor steps, int bits, int hot_slots, float withdrawn) -> ()");
}

TORCH_LIBRARY_IMPL(hogbatch, CPU, m) {
  m.impl("_pack_changes", pack_changes);
  m.impl("_combine_changes", combine_changes);
  m.impl("_apply_changes", apply_changes);
}

}  // namespace hogbatch
