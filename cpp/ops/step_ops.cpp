// The public ops, which take one step for each row of their arguments. Every check comes before the
// first write. hogbatch_torch/_native.py has their fake kernels. A name with an underscore is
// private.
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "common/checked_matrices.h"
#include "train/dispatch.h"
#include "train/train.h"

namespace hogbatch {
namespace {

using at::Tensor;

// As contiguous int64.
Tensor checked_ids(const char* name, const Tensor& ids, int64_t dims) {
  const at::ScalarType type = ids.scalar_type();
  TORCH_CHECK(type == at::kInt || type == at::kLong, name, " must have dtype int32 or int64, got ",
              c10::getDtypeNames(type).first);
  check_tensor(name, ids, type, dims);
  return ids.to(at::kLong).contiguous();
}

template <StepFunction Kernel::* function>
Tensor step(const Tensor& w_in, const Tensor& w_out, const Tensor& contexts, const Tensor& targets,
            const Tensor& negatives, double lr) {
  const auto [in, out] = checked_matrices(w_in, w_out);
  const Tensor dense[] = {checked_ids("contexts", contexts, 2), checked_ids("targets", targets, 1),
                          checked_ids("negatives", negatives, 2)};
  TORCH_CHECK(contexts.size(0) == targets.size(0) && negatives.size(0) == targets.size(0),
              "contexts, targets and negatives must have one row per step, got shapes ",
              contexts.sizes(), ", ", targets.sizes(), " and ", negatives.sizes());
  check_lr(lr);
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

// To torch.compile a float is a constant, so a rate that falls has to be a tensor.
template <StepFunction Kernel::* function>
Tensor step_with_tensor_lr(const Tensor& w_in, const Tensor& w_out, const Tensor& contexts,
                           const Tensor& targets, const Tensor& negatives, const Tensor& lr) {
  TORCH_CHECK(lr.numel() == 1, "lr must hold one number, got shape ", lr.sizes());
  return step<function>(w_in, w_out, contexts, targets, negatives, lr.item<double>());
}

std::vector<std::string> kernel_names() {
  std::vector<std::string> names;
  for (const Kernel* kernel : available_kernels()) names.emplace_back(kernel->name);
  return names;
}

}  // namespace

#define STEP "Tensor(a!) w_in, Tensor(b!) w_out, Tensor contexts, Tensor targets, Tensor negatives"

TORCH_LIBRARY(hogbatch, m) {
  const at::Tag compilable = at::Tag::pt2_compliant_tag;
  // Overloads are tried in this order, and `float` would take a tensor too.
  m.def("step.tensor_lr(" STEP ", Tensor lr) -> Tensor", {compilable});
  m.def("step(" STEP ", float lr) -> Tensor", {compilable});
  m.def("cbow_step.tensor_lr(" STEP ", Tensor lr) -> Tensor", {compilable});
  m.def("cbow_step(" STEP ", float lr) -> Tensor", {compilable});
  m.def("_kernels() -> str[]", kernel_names);
  m.def("_kernel() -> str", [] { return std::string(active_kernel().name); });
}

TORCH_LIBRARY_IMPL(hogbatch, CPU, m) {
  m.impl("step", step<&Kernel::hogbatch>);
  m.impl("step.tensor_lr", step_with_tensor_lr<&Kernel::hogbatch>);
  m.impl("cbow_step", step<&Kernel::cbow>);
  m.impl("cbow_step.tensor_lr", step_with_tensor_lr<&Kernel::cbow>);
}

// A step is its own optimiser: it takes Parameters as they are, and its loss has no gradient.
TORCH_LIBRARY_IMPL(hogbatch, Autograd, m) {
  for (const char* name : {"step", "step.tensor_lr", "cbow_step", "cbow_step.tensor_lr"}) {
    m.impl(name, torch::CppFunction::makeFallthrough());
  }
}

}  // namespace hogbatch
