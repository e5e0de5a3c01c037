// Reads an op's arguments by name, for ops that have too many to tell apart by position.
#pragma once

#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/library.h>

#include <string_view>

#include "common/checks.h"

namespace hogbatch {

class Arguments {
 public:
  Arguments(const c10::FunctionSchema& schema, const torch::jit::Stack& stack)
      : schema_(schema), values_(torch::jit::last(stack, schema.arguments().size())) {}

  const c10::IValue& operator[](std::string_view name) const {
    return values_[schema_.argumentIndexWithName(name).value()];
  }
  at::Tensor tensor(std::string_view name) const { return (*this)[name].toTensor(); }
  std::optional<at::Tensor> optional_tensor(std::string_view name) const {
    return (*this)[name].toOptional<at::Tensor>();
  }
  std::string_view text(std::string_view name) const { return (*this)[name].toStringView(); }
  int64_t integer(const char* name, int64_t low, int64_t high) const {
    check_range(name, (*this)[name].toInt(), low, high);
    return (*this)[name].toInt();
  }

 private:
  const c10::FunctionSchema& schema_;
  c10::ArrayRef<c10::IValue> values_;
};

// The kernel of an op whose implementation takes Arguments and returns a list of its results.
template <std::vector<at::Tensor> (*Implementation)(const Arguments&)>
void call_by_name(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::vector<at::Tensor> results = Implementation(Arguments(op.schema(), *stack));
  torch::jit::drop(*stack, op.schema().arguments().size());
  stack->insert(stack->end(), results.begin(), results.end());
}

}  // namespace hogbatch
