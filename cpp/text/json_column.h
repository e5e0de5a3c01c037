// Takes one column from rows of JSON. See Note [Fast parsers].
#pragma once

#include "text/json_scanner.h"
#include "text/split.h"

namespace hogbatch {

// Gathers the cells of rows as a passage. A row is a cell, or an object that may have one.
class JsonColumn {
 public:
  enum Kind { kNothingYet, kText, kTokens, kIntegers };

  // With no name, any object is left to Python.
  JsonColumn(std::string_view name, std::string_view lowercase_name)
      : name_(name), lowercase_name_(lowercase_name) {}

  bool add_lines(std::string_view lines) {
    text.reserve(lines.size());
    const bool has_returns = lines.find('\r') != lines.npos;
    for (size_t at = 0, end; at < lines.size(); at = end + 1) {
      end = std::min(has_returns ? line_end(lines, at) : lines.find('\n', at), lines.size());
      JsonScanner line(lines.substr(at, end - at));
      if (!line.at_end() && !(row(line) && line.at_end())) return false;
    }
    return is_beyond_doubt();
  }

  // Rows with commas between them.
  bool add_items(std::string_view items) {
    text.reserve(items.size());
    JsonScanner scanner(items);
    do {
      if (!row(scanner)) return false;
    } while (scanner.take(","));
    return scanner.at_end() && is_beyond_doubt();
  }

  std::string text;
  Kind kind = kNothingYet;
  int64_t rows_without_cell = 0;

 private:
  static size_t line_end(std::string_view lines, size_t at) {
    while (at < lines.size() && lines[at] != '\n' && lines[at] != '\r') ++at;
    return at;
  }

  // Lists of one string each may be sentences, which Python can tell.
  bool is_beyond_doubt() const { return kind != kTokens || longest_list_ > 1; }
  bool is_of(Kind found) { return (kind == kNothingYet ? kind = found : kind) == found; }

  bool row(JsonScanner& json) {
    if (json.peek() != '{') return cell(json);
    bool has_cell = false, has_other_spelling = false;
    const auto value = [&](std::string_view key) {
      if (key == name_) return !std::exchange(has_cell, true) && cell(json);
      has_other_spelling |= may_be_the_name(key);
      return json.skip();
    };
    if (name_.empty() || !json.object(value)) return false;
    rows_without_cell += !has_cell;
    return has_cell || !has_other_spelling;
  }

  // In another letter case, or between spaces.
  bool may_be_the_name(std::string_view key) const {
    if (!std::ranges::all_of(key, is_ascii)) return true;
    while (!key.empty() && key.front() <= ' ') key.remove_prefix(1);
    while (!key.empty() && key.back() <= ' ') key.remove_suffix(1);
    const auto lower = [](char c) -> char { return c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c; };
    return std::ranges::equal(key, lowercase_name_, {}, lower);
  }

  bool cell(JsonScanner& json) {
    if (json.take("null")) return true;
    if (json.peek() == '"') return is_of(kText) && json.string(text) && (text += '\n', true);
    int64_t length = 0;
    const bool is_list = json.items("[", "]", [&] {
      if (length++ > 0) text += kTokenEnd;
      return json.peek() == '"' ? is_of(kTokens) && json.string(text)
                                : is_of(kIntegers) && json.integer(text);
    });
    if (length > 0) text += kTokenListEnd;
    longest_list_ = std::max(longest_list_, length);
    return is_list;
  }

  std::string_view name_;
  std::string_view lowercase_name_;
  int64_t longest_list_ = 0;
};

}  // namespace hogbatch
