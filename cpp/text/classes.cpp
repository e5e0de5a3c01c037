// The counter and the look-up table as private torch classes.
#include <ATen/ops/empty.h>
#include <torch/custom_class.h>
#include <torch/library.h>

#include "common/checks.h"
#include "text/counter.h"
#include "text/lookup.h"
#include "text/words.h"

namespace hogbatch {
namespace {

using at::Tensor;

// Of the pieces, or of one member of each.
template <typename Piece, typename Member = std::identity>
Tensor concatenate(const std::vector<Piece>& pieces, at::ScalarType type, Member member = {}) {
  using Items = std::remove_cvref_t<std::invoke_result_t<Member, const Piece&>>;
  std::vector<int64_t> starts{0};
  for (const Piece& piece : pieces) {
    starts.push_back(starts.back() + std::invoke(member, piece).size());
  }
  Tensor result = at::empty({starts.back()}, type);
  auto* data = static_cast<Items::value_type*>(result.mutable_data_ptr());
  at::parallel_for(0, pieces.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) {
      std::ranges::copy(std::invoke(member, pieces[i]), data + starts[i]);
    }
  });
  return result;
}

struct CounterClass : torch::CustomClassHolder {
  CounterClass(int64_t max_bytes, bool pairs) : counter(max_bytes, pairs) {
    check_range("max_bytes", max_bytes, 1 << 18, INT64_MAX);  // empty tables take a quarter of it
  }

  int64_t add(Tensor passage, bool tokenized) {
    return counter.add(as_text(passage), Splitter(tokenized));
  }

  void merge(Tensor bytes, Tensor offsets, Tensor counts) {
    const auto values = checked_span<int64_t>("counts", counts);
    TORCH_CHECK(counts.numel() + 1 == offsets.numel(), "there must be one count per word");
    const Words words(bytes, offsets);
    for (int64_t i = 0; i < words.size(); ++i) counter.add_word(words[i], values[i]);
    counter.enforce_limit();
  }

  // Bytes, offsets and counts, in no particular order.
  std::tuple<Tensor, Tensor, Tensor> items(int64_t min_count) {
    std::vector<std::string> bytes(1);
    std::vector<std::vector<int64_t>> offsets{{0}}, counts(1);
    counter.for_each([&](std::string_view word, int64_t count) {
      if (count < min_count) return;
      offsets[0].push_back((bytes[0] += word).size());
      counts[0].push_back(count);
    });
    return {concatenate(bytes, at::kByte), concatenate(offsets, at::kLong),
            concatenate(counts, at::kLong)};
  }

  // The number of distinct words, and the highest count.
  std::tuple<int64_t, int64_t> summary() {
    int64_t distinct = 0, highest = 0;
    counter.for_each([&](std::string_view, int64_t count) {
      ++distinct;
      highest = std::max(highest, count);
    });
    return {distinct, highest};
  }

  int64_t pruned_at() { return counter.pruned_at(); }

  Counter counter;
};

struct LookupClass : torch::CustomClassHolder {
  LookupClass(Tensor bytes, Tensor offsets) {
    const Words words(bytes, offsets);
    for (int64_t i = 0; i < words.size(); ++i) table[Key(words[i])] = i;
  }

  Tensor ids(Tensor passage, bool tokenized, bool in_sentence) {
    return concatenate(encode(table, as_text(passage), Splitter(tokenized), in_sentence), at::kInt);
  }

  std::tuple<Tensor, Tensor, Tensor, Tensor> lines(Tensor passage, bool tokenized) {
    const auto pieces = look_up_lines(table, as_text(passage), Splitter(tokenized));
    return {concatenate(pieces, at::kInt, &Lines::ids),
            concatenate(pieces, at::kLong, &Lines::lengths),
            concatenate(pieces, at::kByte, &Lines::unknown),
            concatenate(pieces, at::kLong, &Lines::unknown_lengths)};
  }

  Tensor join(Tensor passage, bool tokenized, std::string delimiter) {
    return concatenate(join_phrases(table, as_text(passage), Splitter(tokenized), delimiter),
                       at::kByte);
  }

  WordTable table;
};

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.class_<CounterClass>("_Counter")
      .def(torch::init<int64_t, bool>())
      .def("add", &CounterClass::add)
      .def("merge", &CounterClass::merge)
      .def("items", &CounterClass::items)
      .def("summary", &CounterClass::summary)
      .def("pruned_at", &CounterClass::pruned_at);
  m.class_<LookupClass>("_Lookup")
      .def(torch::init<Tensor, Tensor>())
      .def("ids", &LookupClass::ids)
      .def("lines", &LookupClass::lines)
      .def("join", &LookupClass::join);
}

}  // namespace hogbatch
