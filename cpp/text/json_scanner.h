// JSON's grammar. See Note [Fast parsers].
#pragma once

#include <algorithm>
#include <charconv>
#include <string>
#include <string_view>
#include <utility>

#include "text/utf8.h"

namespace hogbatch {

// In text that begins with an item of an array: the array's closing bracket, or else the last
// comma between items, or else npos.
inline size_t json_items_end(std::string_view text) {
  size_t comma = text.npos;
  int64_t depth = 0;
  for (size_t at = 0; at < text.size(); ++at) {
    const char byte = text[at];
    depth += (byte == '[' || byte == '{') - (byte == ']' || byte == '}');
    if (depth < 0) return at;
    if (byte == ',' && depth == 0) comma = at;
    for (bool in_string = byte == '"'; in_string;) {
      if ((at = text.find('"', at + 1)) == text.npos) return comma;
      const size_t backslashes = at - 1 - text.find_last_not_of('\\', at - 1);
      in_string = backslashes % 2;
    }
  }
  return comma;
}

// Reads JSON's values from the front of a text. Each call returns false where it gives up.
class JsonScanner {
 public:
  explicit JsonScanner(std::string_view text) : rest_(text) {}

  // The next byte that is no space, or 0 at the end.
  char peek() {
    while (!rest_.empty() && is_space(rest_[0])) rest_.remove_prefix(1);
    return rest_.empty() ? 0 : rest_[0];
  }
  bool at_end() { return peek() == 0 && rest_.empty(); }
  bool take(std::string_view expected) { return peek(), take_adjacent(expected); }

  // Appends the string's text.
  bool string(std::string& text) {
    if (!take("\"")) return false;
    while (true) {
      const size_t quote = rest_.find('"');
      if (quote == rest_.npos) return false;
      const char* const end = rest_.data() + quote;
      while (rest_.data() <= end) {
        const std::string_view ahead(rest_.data(), end);
        text += advance(std::min(ahead.find('\\'), ahead.size()));
        if (advance(1) == "\"") return true;
        if (!escape(text)) return false;
      }
    }
  }

  // Appends a whole number that 64 bits hold, spelt as Python would spell it.
  bool integer(std::string& text) {
    const std::string_view start = (peek(), rest_);
    if (!whole_part() || start.size() - rest_.size() > 18 || start.starts_with("-0")) return false;
    text += start.substr(0, start.size() - rest_.size());
    return true;
  }

  // Calls `item` for each item between the brackets.
  bool items(std::string_view opening, std::string_view closing, const auto& item) {
    if (!take(opening)) return false;
    if (take(closing)) return true;
    do {
      if (!item()) return false;
    } while (take(","));
    return take(closing);
  }

  // Calls `value` with each key.
  bool object(const auto& value) {
    std::string key;
    return items("{", "}", [&] { return key.clear(), string(key) && take(":") && value(key); });
  }

  bool skip(int depth = 0) {
    constexpr int kDeepest = 64;
    const char first = peek();
    if (depth > kDeepest) return false;
    if (first == '"') return skipped_.clear(), string(skipped_);
    if (first == '[') return items("[", "]", [&] { return skip(depth + 1); });
    if (first == '{') return object([&](std::string_view) { return skip(depth + 1); });
    if (take("null") || take("true") || take("false") || take("NaN")) return true;
    if (!whole_part() || (take_adjacent(".") && digits().empty())) return false;
    if (!take_adjacent("e") && !take_adjacent("E")) return true;
    if (!take_adjacent("+")) take_adjacent("-");
    return !digits().empty();
  }

 private:
  static bool is_space(char c) { return c == ' ' || c == '\t' || c == '\n' || c == '\r'; }

  std::string_view advance(size_t count) {
    return std::exchange(rest_, rest_.substr(count)).substr(0, count);
  }
  bool take_adjacent(std::string_view expected) {
    return rest_.starts_with(expected) && (advance(expected.size()), true);
  }
  std::string_view digits() {
    const auto is_digit = [](char c) { return c >= '0' && c <= '9'; };
    return advance(std::ranges::find_if_not(rest_, is_digit) - rest_.begin());
  }
  bool whole_part() {
    take_adjacent("-");
    const std::string_view found = digits();
    return found.size() == 1 || (found.size() > 1 && found.size() < 100 && found[0] != '0');
  }

  bool four_hex_digits(uint16_t& unit) {
    if (rest_.size() < 4) return false;
    const std::string_view hex = advance(4);
    return std::from_chars(hex.data(), hex.data() + 4, unit, 16).ptr == hex.data() + 4;
  }

  // After a backslash.
  bool escape(std::string& text) {
    constexpr std::string_view kEscapes = "\"\\/bfnrt", kMeanings = "\"\\/\b\f\n\r\t";
    if (!take_adjacent("u")) {
      const size_t which = rest_.empty() ? rest_.npos : kEscapes.find(advance(1));
      return which != rest_.npos && (text += kMeanings[which], true);
    }
    uint16_t first = 0, second = 0;
    if (!four_hex_digits(first)) return false;
    if (!is_surrogate(first)) return append_character(text, first), true;
    if (first >= 0xDC00 || !take_adjacent("\\u") || !four_hex_digits(second)) return false;
    if (second < 0xDC00 || second >= 0xE000) return false;
    return append_character(text, 0x10000 + ((first - 0xD800) << 10) + (second - 0xDC00)), true;
  }

  std::string_view rest_;
  std::string skipped_;
};

}  // namespace hogbatch
