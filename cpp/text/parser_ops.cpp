// The parsers of CSV and JSON as private ops. None stands for rows that are left to Python.
#include <torch/library.h>

#include "text/csv.h"
#include "text/json_column.h"
#include "text/words.h"

namespace hogbatch {
namespace {

using at::Tensor;

int64_t csv_rows_end(const Tensor& lines, int64_t delimiter, bool quoted) {
  return Csv(delimiter, quoted).rows_end(as_text(lines));
}

std::optional<Tensor> csv_column(const Tensor& rows, int64_t delimiter, bool quoted, int64_t column,
                                 int64_t width) {
  auto text = Csv(delimiter, quoted).column(as_text(rows), column, width);
  return text ? std::optional(as_tensor(std::move(*text))) : std::nullopt;
}

// The passage, its JsonColumn::Kind, and the number of rows that lack the column.
std::tuple<std::optional<Tensor>, int64_t, int64_t> json_column(const Tensor& rows, bool are_lines,
                                                                const Tensor& name,
                                                                const Tensor& lowercase_name) {
  JsonColumn column(as_text(name), as_text(lowercase_name));
  if (!(are_lines ? column.add_lines(as_text(rows)) : column.add_items(as_text(rows)))) return {};
  return {as_tensor(std::move(column.text)), column.kind, column.rows_without_cell};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_csv_rows_end(Tensor lines, int delimiter, bool quoted) -> int", csv_rows_end);
  m.def("_csv_column(Tensor rows, int delimiter, bool quoted, int column, int width) -> Tensor?",
        csv_column);
  m.def("_json_items_end(Tensor text) -> int",
        [](const Tensor& text) -> int64_t { return json_items_end(as_text(text)); });
  m.def(
      "_json_column(Tensor rows, bool are_lines, Tensor name, Tensor lowercase_name) -> "
      "(Tensor?, int, int)",
      json_column);
}

}  // namespace hogbatch
