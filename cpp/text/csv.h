// Finds the rows of a CSV file, and takes one column from them.
//
// Note [Fast parsers]
// Python's csv and json modules define what we read, but they hold the GIL. The parsers here read
// only what is plainly right. At anything else they give up, and Python reads the same rows, so
// odd cases and error messages have one home.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace hogbatch {

class Csv {
 public:
  Csv(char delimiter, bool quoted) : delimiter_(delimiter), quoted_(quoted) {}

  // The end of the last whole row, in lines that begin with a row. It visits only the quotes.
  size_t rows_end(std::string_view lines) const {
    size_t end = 0;
    for (size_t at = 0; quoted_;) {
      const size_t quote = lines.find('"', at);
      if (quote == kNone) break;
      const size_t line_end = lines.substr(at, quote - at).find_last_of("\r\n");
      if (line_end != kNone) end = at + line_end + 1;
      const std::string_view before = lines.substr(end, quote - end);
      const bool opens_cell =
          before.empty() || before == kByteOrderMark || before.back() == delimiter_;
      at = opens_cell ? closing_quote(lines, quote + 1) : quote;
      if (at++ == kNone) return end;
    }
    return lines.size();
  }

  // The column's cells, each ended as a line. The rows must end with a line end.
  std::optional<std::string> column(std::string_view rows, size_t wanted, size_t width) const {
    std::string text;
    text.reserve(rows.size());
    for (size_t at = 0; at < rows.size(); ++at) {
      if (rows.substr(at).starts_with(kByteOrderMark)) at += kByteOrderMark.size();
      const size_t row_start = at;
      size_t number = 0;
      for (;; ++number, ++at) {
        const size_t start = std::exchange(at, cell_end(rows, at));
        if (at == kNone || (number >= width && at > start)) return std::nullopt;
        if (number == wanted) append_cell(rows.substr(start, at - start), text);
        if (rows[at] != delimiter_) break;
      }
      if (number < wanted && at > row_start) return std::nullopt;
    }
    return text;
  }

 private:
  static constexpr size_t kNone = std::string_view::npos;
  static constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";

  static size_t closing_quote(std::string_view text, size_t at) {
    while ((at = text.find('"', at)) != kNone && text.substr(at + 1).starts_with('"')) at += 2;
    return at;
  }

  bool ends_cell(char byte) const { return byte == delimiter_ || byte == '\n' || byte == '\r'; }

  size_t cell_end(std::string_view rows, size_t at) const {
    if (quoted_ && rows.substr(at).starts_with('"')) {
      at = closing_quote(rows, at + 1);
      return at != kNone && at + 1 < rows.size() && ends_cell(rows[at + 1]) ? at + 1 : kNone;
    }
    while (at < rows.size() && !ends_cell(rows[at])) ++at;
    return at < rows.size() ? at : kNone;
  }

  void append_cell(std::string_view cell, std::string& text) const {
    if (quoted_ && cell.starts_with('"')) {
      cell = cell.substr(1, cell.size() - 2);
      for (size_t quote; (quote = cell.find('"')) != kNone; cell.remove_prefix(quote + 2)) {
        text += cell.substr(0, quote + 1);
      }
    }
    (text += cell) += '\n';
  }

  char delimiter_;
  bool quoted_;
};

}  // namespace hogbatch
