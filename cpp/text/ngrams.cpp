// The buckets of words' character n-grams, by fastText's rules.
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <numeric>
#include <string>

#include "text/words.h"

namespace hogbatch {
namespace {

using at::Tensor;

bool starts_character(char byte) {
  return (byte & 0xC0) != 0x80;
}

// Calls visit(hash) for each run of min_n to max_n characters in <word>, but for a lone bracket.
void for_each_ngram(std::string_view word, int64_t min_n, int64_t max_n, auto visit) {
  if (word == "</s>") return;
  const std::string text = std::string("<").append(word).append(">");
  for (size_t begin = 0; begin < text.size(); ++begin) {
    if (!starts_character(text[begin])) continue;
    uint32_t hash = 2166136261;
    size_t end = begin;
    for (int64_t n = 1; n <= max_n && end < text.size(); ++n) {
      do {
        hash = (hash ^ static_cast<int8_t>(text[end++])) * 16777619;  // FNV-1a, on signed bytes
      } while (end < text.size() && !starts_character(text[end]));
      const bool is_bracket = n == 1 && (begin == 0 || end == text.size());
      if (n >= min_n && !is_bracket) visit(hash);
    }
  }
}

// Returns the offsets between the words' lists, and the lists end to end.
std::tuple<Tensor, Tensor> ngram_buckets(const Tensor& bytes, const Tensor& offsets, int64_t min_n,
                                         int64_t max_n, int64_t buckets) {
  constexpr int64_t kWordsWorthAThread = 1024;
  check_range("buckets", buckets, 1, INT32_MAX);
  const Words words(bytes, offsets);
  Tensor edges = at::zeros({words.size() + 1}, at::kLong);
  int64_t* const edge = edges.mutable_data_ptr<int64_t>();
  at::parallel_for(0, words.size(), kWordsWorthAThread, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      for_each_ngram(words[i], min_n, max_n, [&](uint32_t) { ++edge[i + 1]; });
    }
  });
  std::partial_sum(edge, edge + edges.numel(), edge);

  Tensor lists = at::empty({edge[words.size()]}, at::kInt);
  at::parallel_for(0, words.size(), kWordsWorthAThread, [&](int64_t begin, int64_t end) {
    int32_t* next = lists.mutable_data_ptr<int32_t>() + edge[begin];
    for (int64_t i = begin; i < end; ++i) {
      for_each_ngram(words[i], min_n, max_n, [&](uint32_t hash) { *next++ = hash % buckets; });
    }
  });
  return {edges, lists};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def(
      "_ngram_buckets(Tensor bytes, Tensor offsets, int min_n, int max_n, int buckets) -> "
      "(Tensor, Tensor)",
      ngram_buckets);
}

}  // namespace hogbatch
