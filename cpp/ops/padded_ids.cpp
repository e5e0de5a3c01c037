// Brings a padded batch of sentences into the form that _train_chunk takes.
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <vector>

#include "common/checks.h"
#include "common/ids.h"

namespace hogbatch {
namespace {

using at::Tensor;
constexpr int64_t kIdsWorthAThread = 1 << 15;

template <typename Id>
std::span<const Id> without_padding(std::span<const Id> row) {
  const auto is_word = [](Id id) { return id != kSentenceEnd; };
  const auto end = std::find_if(row.rbegin(), row.rend(), is_word).base();
  return {std::find_if(row.begin(), end, is_word), end};
}

template <typename Id>
Tensor join(const Tensor& padded) {
  const auto ids = checked_span<Id>("ids", padded, 2);
  const int64_t rows = padded.size(0), width = padded.size(1);
  const int64_t grain = kIdsWorthAThread / (width + 1) + 1;
  std::vector<std::span<const Id>> sentences(rows);
  at::parallel_for(0, rows, grain, [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      sentences[row] = without_padding(ids.subspan(row * width, width));
    }
  });
  std::vector<int64_t> starts(rows + 1);
  for (int64_t row = 0; row < rows; ++row)
    starts[row + 1] = starts[row] + sentences[row].size() + 1;

  Tensor joined = at::empty({starts.back()}, padded.options());
  Id* const out = joined.mutable_data_ptr<Id>();
  at::parallel_for(0, rows, grain, [&](int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      *std::ranges::copy(sentences[row], out + starts[row]).out = kSentenceEnd;
    }
  });
  return joined;
}

// The rows end to end, each followed by one -1 in place of its padding.
Tensor join_sentences(const Tensor& padded) {
  return padded.scalar_type() == at::kInt ? join<int32_t>(padded) : join<int64_t>(padded);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_join_sentences(Tensor padded) -> Tensor", join_sentences);
}

}  // namespace hogbatch
