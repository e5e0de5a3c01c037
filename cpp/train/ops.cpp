// Schemas and argument checks of the training ops. Every check comes before the first write.
// hogbatch_torch/_native.py has their fake kernels. A name with an underscore is private.
#include <ATen/ops/empty.h>
#include <ATen/ops/full.h>
#include <torch/library.h>

#include <cmath>
#include <limits>

#include "kernel/dispatch.h"
#include "train/checks.h"
#include "train/train.h"

namespace hogbatch {
namespace {

using at::Tensor;
constexpr int64_t kLargestSetting = 1 << 20;

Matrix checked_matrix(const char* name, const Tensor& weights) {
  check_tensor(name, weights, at::kFloat, 2);
  const int64_t rows = weights.size(0), dim = weights.size(1);
  TORCH_CHECK(rows > 0 && dim > 0, name, " must not be empty, got shape ", weights.sizes());
  TORCH_CHECK((dim == 1 || weights.stride(1) == 1) && (rows == 1 || weights.stride(0) >= dim), name,
              " must have contiguous rows that do not overlap, got strides ", weights.strides());
  return {weights.mutable_data_ptr<float>(), rows, dim, rows == 1 ? dim : weights.stride(0)};
}

std::pair<Matrix, Matrix> checked_matrices(const Tensor& w_in, const Tensor& w_out) {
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

void check_lr(double lr) {
  TORCH_CHECK(std::abs(lr) <= std::numeric_limits<float>::max(), "lr must be finite, got ", lr);
}

// Lets autograd notice that a tensor which it saved has changed.
void mark_changed(const Tensor& weights) {
  if (!weights.is_inference()) weights.unsafeGetTensorImpl()->bump_version();
}

template <StepFunction Kernel::* function>
Tensor step(const Tensor& w_in, const Tensor& w_out, const Tensor& contexts, const Tensor& targets,
            const Tensor& negatives, double lr) {
  const auto [in, out] = checked_matrices(w_in, w_out);
  check_tensor("contexts", contexts, at::kLong, 2);
  check_tensor("targets", targets, at::kLong, 1);
  check_tensor("negatives", negatives, at::kLong, 2);
  TORCH_CHECK(contexts.size(0) == targets.size(0) && negatives.size(0) == targets.size(0),
              "contexts, targets and negatives must have one row per step, got shapes ",
              contexts.sizes(), ", ", targets.sizes(), " and ", negatives.sizes());
  check_lr(lr);
  const Tensor dense[] = {contexts.contiguous(), targets.contiguous(), negatives.contiguous()};
  const auto indices = [](const char* name, const Tensor& tensor, int64_t low, int64_t rows) {
    const auto values = checked_span<int64_t>(name, tensor, tensor.dim());
    check_indices(name, values, low, rows);
    return values.data();
  };
  const Batch batch{indices("contexts", dense[0], -1, in.rows),
                    indices("targets", dense[1], 0, out.rows),
                    indices("negatives", dense[2], 0, out.rows),
                    targets.size(0),
                    contexts.size(1),
                    negatives.size(1)};

  const double loss = train_batch(active_kernel().*function, in, out, batch, lr);
  mark_changed(w_in);
  mark_changed(w_out);
  Tensor result = at::empty({}, at::kFloat);
  *result.mutable_data_ptr<float>() = loss;
  return result;
}

Chunk checked_chunk(const Tensor& ids, const Tensor& keep, const Tensor& noise, int64_t window,
                    bool shrink_window, int64_t negative, int64_t batch_size,
                    int64_t share_negatives, int64_t seed) {
  const auto chances = checked_span<float>("keep", keep);
  const auto table = checked_span<int32_t>("noise", noise, 2);
  const int64_t words = noise.size(0);
  check_range("the length of noise", words, 1, std::numeric_limits<int32_t>::max());
  TORCH_CHECK(noise.size(1) == 2, "noise must have two columns, got shape ", noise.sizes());
  check_range("the length of keep", chances.size(), 1, words);
  const std::span slots(reinterpret_cast<const AliasSlot*>(table.data()), words);
  check_indices("noise", slots, 0, words, [](AliasSlot slot) { return slot.alias; });
  const auto text = checked_span<int32_t>("ids", ids);
  check_indices("ids", text, kSentenceEnd, words);
  check_range("window", window, 1, kLargestSetting);
  check_range("negative", negative, 1, kLargestSetting);
  check_range("batch_size", batch_size, 1, 2 * kLargestSetting);
  check_range("share_negatives", share_negatives, 1, kLargestSetting);
  batch_size = std::min(batch_size, 2 * window);
  const Sampling sampling{chances,  slots,      window,         shrink_window,
                          negative, batch_size, share_negatives};
  return {text, sampling, static_cast<uint64_t>(seed)};
}

Weights checked_weights(const char* name, const Matrix& matrix, const std::optional<Tensor>& frozen,
                        int64_t words) {
  TORCH_CHECK(matrix.rows == words, name, " must have ", words, " rows, got ", matrix.rows);
  if (!frozen) return {matrix};
  const auto mask = checked_span<bool>("frozen", *frozen);
  TORCH_CHECK(std::ssize(mask) == words, "frozen must have ", words, " items, got ", mask.size());
  return {matrix, mask.data()};
}

// `copies` is room for private rows: 2 matrices x threads x rows x dim.
void lend_copies(const Tensor& copies, Weights& in, Weights& out) {
  const int64_t size = checked_span<float>("copies", copies, 4).size();
  TORCH_CHECK(copies.size(0) == 2 && copies.size(1) > 0 && copies.size(2) <= in.matrix.rows &&
                  copies.size(3) == in.matrix.dim,
              "copies must have shape [2, threads, at most ", in.matrix.rows, ", ", in.matrix.dim,
              "], got ", copies.sizes());
  in.private_rows = out.private_rows = copies.size(2);
  in.copies = copies.mutable_data_ptr<float>();
  out.copies = in.copies + size / 2;
}

StepFunction checked_method(std::string_view method) {
  if (method == "hogbatch") return active_kernel().hogbatch;
  if (method == "hogwild") return active_kernel().hogwild;
  if (method == "cbow") return active_kernel().cbow;
  TORCH_CHECK(method == "hogbatch_bf16" && bf16_kernel(),
              "method must be hogbatch, hogwild, cbow or, where _has_bf16(), hogbatch_bf16, got ",
              method);
  return bf16_kernel()->hogbatch;
}

// Returns the loss of a sample of the steps, the pairs that it is summed over, and the words read.
Tensor train_chunk_op(const Tensor& w_in, const Tensor& w_out, const Tensor& ids,
                      const Tensor& keep, const Tensor& noise, int64_t window, bool shrink_window,
                      int64_t negative, int64_t batch_size, int64_t share_negatives, int64_t seed,
                      std::string_view method, double lr_start, double lr_end,
                      const std::optional<Tensor>& copies, const std::optional<Tensor>& frozen_in,
                      const std::optional<Tensor>& frozen_out) {
  const StepFunction function = checked_method(method);
  TORCH_CHECK(method != "hogwild" || batch_size == 1, "hogwild takes batch_size 1, got ",
              batch_size);
  const auto [in, out] = checked_matrices(w_in, w_out);
  Chunk chunk = checked_chunk(ids, keep, noise, window, shrink_window, negative, batch_size,
                              share_negatives, seed);
  check_lr(chunk.lr_start = lr_start);
  check_lr(chunk.lr_end = lr_end);
  Weights weights_in = checked_weights("w_in", in, frozen_in, noise.size(0));
  Weights weights_out = checked_weights("w_out", out, frozen_out, noise.size(0));
  if (copies) lend_copies(*copies, weights_in, weights_out);
  chunk.threads = copies ? copies->size(1) : at::get_num_threads();

  const ChunkResult result =
      train_chunk(function, method == "cbow", weights_in, weights_out, chunk);
  mark_changed(w_in);
  mark_changed(w_out);
  Tensor totals = at::empty({3}, at::kDouble);
  std::ranges::copy(std::array<double, 3>{result.loss, 1.0 * result.pairs, 1.0 * result.words},
                    totals.mutable_data_ptr<double>());
  return totals;
}

// The minibatches that _train_chunk would train on, as the arguments of `step`.
std::tuple<Tensor, Tensor, Tensor> sample_chunk(const Tensor& ids, const Tensor& keep,
                                                const Tensor& noise, int64_t window,
                                                bool shrink_window, int64_t negative,
                                                int64_t batch_size, int64_t share_negatives,
                                                int64_t seed) {
  const Chunk chunk = checked_chunk(ids, keep, noise, window, shrink_window, negative, batch_size,
                                    share_negatives, seed);
  const auto tasks = split_into_tasks(chunk.ids, chunk.sampling);
  std::vector<Plan> plans(tasks.size());
  int64_t steps = 0;
  for (size_t task = 0; task < tasks.size(); ++task) {
    plans[task].draw(tasks[task], chunk.sampling, Random(chunk.seed, task));
    steps += plans[task].minibatches.size();
  }
  Tensor contexts = at::full({steps, chunk.sampling.batch_size}, -1, at::kLong);
  Tensor targets = at::empty({steps}, at::kLong);
  Tensor negatives = at::empty({steps, negative}, at::kLong);
  int64_t row = 0;
  for (const Plan& plan : plans) {
    for (const Minibatch& batch : plan.minibatches) {
      int64_t* context = contexts.mutable_data_ptr<int64_t>() + row * contexts.size(1);
      for (int32_t at = batch.begin; at < batch.end; ++at) {
        if (at != batch.target) *context++ = plan.words[at];
      }
      targets.mutable_data_ptr<int64_t>()[row] = plan.words[batch.target];
      std::ranges::copy(plan.negatives_of(batch.round),
                        negatives.mutable_data_ptr<int64_t>() + row * negative);
      ++row;
    }
  }
  return {contexts, targets, negatives};
}

Tensor alias_table(const Tensor& weights) {
  const auto values = checked_span<double>("weights", weights);
  check_range("the length of weights", values.size(), 1, std::numeric_limits<int32_t>::max());
  const double total = std::accumulate(values.begin(), values.end(), 0.0);
  TORCH_CHECK(std::isfinite(total) && total > 0 && std::ranges::min(values) >= 0,
              "weights must be finite, not negative and not all zero");
  Tensor table = at::empty({weights.numel(), 2}, at::kInt);
  fill_alias_table(values, {static_cast<AliasSlot*>(table.mutable_data_ptr()), values.size()});
  return table;
}

std::vector<std::string> kernel_names() {
  std::vector<std::string> names;
  for (const Kernel* kernel : available_kernels()) names.emplace_back(kernel->name);
  return names;
}

}  // namespace

#define MATRICES "Tensor(a!) w_in, Tensor(b!) w_out, "
#define STEP MATRICES "Tensor contexts, Tensor targets, Tensor negatives, float lr"
#define CHUNK                                                                             \
  "Tensor ids, Tensor keep, Tensor noise, int window, bool shrink_window, int negative, " \
  "int batch_size, int share_negatives, int seed"

TORCH_LIBRARY(hogbatch, m) {
  const at::Tag compilable = at::Tag::pt2_compliant_tag;
  m.def("step(" STEP ") -> Tensor", {compilable});
  m.def("cbow_step(" STEP ") -> Tensor", {compilable});
  m.def("_train_chunk(" MATRICES CHUNK
        ", str method, float lr_start, float lr_end, Tensor(c!)? copies=None, "
        "Tensor? frozen_in=None, Tensor? frozen_out=None) -> Tensor",
        {compilable});
  m.def("_sample_chunk(" CHUNK ") -> (Tensor, Tensor, Tensor)", {compilable});
  m.def("_alias_table(Tensor weights) -> Tensor", {compilable});
  m.def("_has_bf16() -> bool", [] { return bf16_kernel() != nullptr; });
  m.def("_kernels() -> str[]", kernel_names);
  m.def("_kernel() -> str", [] { return std::string(active_kernel().name); });
}

TORCH_LIBRARY_IMPL(hogbatch, CPU, m) {
  m.impl("step", step<&Kernel::hogbatch>);
  m.impl("cbow_step", step<&Kernel::cbow>);
  m.impl("_train_chunk", train_chunk_op);
  m.impl("_sample_chunk", sample_chunk);
  m.impl("_alias_table", alias_table);
}

// A step is its own optimiser: it takes Parameters as they are, and its loss has no gradient.
TORCH_LIBRARY_IMPL(hogbatch, Autograd, m) {
  m.impl("step", torch::CppFunction::makeFallthrough());
  m.impl("cbow_step", torch::CppFunction::makeFallthrough());
}

}  // namespace hogbatch
