// The clean-up of text as private torch classes. Any number of threads may use one at a time.
#include <torch/custom_class.h>
#include <torch/library.h>

#include "text/cleaner.h"
#include "text/normalizer.h"
#include "text/words.h"

namespace hogbatch {
namespace {

using at::Tensor;

// A table is code points: rows of at least `width`, with a 0 after each.
void for_each_row(const Tensor& table, size_t width, const auto& visit) {
  const auto codes = checked_span<int32_t>("table", table);
  std::u32string row;
  for (const int32_t code : codes) {
    check_range("a code point", code, 0, kCodePoints - 1);
    if (code != 0) {
      row += code;
      continue;
    }
    check_range("the length of a row", row.size(), width, INT32_MAX);
    visit(std::u32string_view(row));
    row.clear();
  }
}

struct NormalizerClass : torch::CustomClassHolder {
  NormalizerClass(Tensor combining_classes, Tensor decompositions, Tensor compositions) {
    for_each_row(combining_classes, 2,
                 [&](auto row) { normalizer.set_combining_class(row[0], row[1]); });
    for_each_row(decompositions, 2,
                 [&](auto row) { normalizer.add_decomposition(row[0], row.substr(1)); });
    for_each_row(compositions, 3,
                 [&](auto row) { normalizer.add_composition(row[1], row[2], row[0]); });
  }

  Tensor normalize(Tensor text) { return as_tensor(normalizer(as_text(text))); }

  Normalizer normalizer;
};

struct CleanerClass : torch::CustomClassHolder {
  CleanerClass(Tensor properties, Tensor lowercase)
      : cleaner({as_text(properties).begin(), as_text(properties).end()}) {
    for_each_row(lowercase, 2, [&](auto row) { cleaner.add_lowercase(row[0], row.substr(1)); });
  }

  template <std::string (Cleaner::*step)(std::string_view) const>
  Tensor apply(Tensor text) {
    return as_tensor((cleaner.*step)(as_text(text)));
  }

  Cleaner cleaner;
};

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.class_<NormalizerClass>("_Normalizer")
      .def(torch::init<Tensor, Tensor, Tensor>())
      .def("normalize", &NormalizerClass::normalize);
  m.class_<CleanerClass>("_Cleaner")
      .def(torch::init<Tensor, Tensor>())
      .def("lowercase", &CleanerClass::apply<&Cleaner::lowercase>)
      .def("split_punctuation", &CleanerClass::apply<&Cleaner::split_punctuation>)
      .def("split_symbols", &CleanerClass::apply<&Cleaner::split_symbols>);
}

}  // namespace hogbatch
