// Splits a passage of bytes into tokens and sentences.
//
// Note [Passages]
// A passage is either UTF-8 text, which is split as str.split() does, with a sentence per line; or
// ready-made tokens, which may hold any character and are therefore ended by two bytes that UTF-8
// never uses.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <string_view>
#include <vector>

namespace hogbatch {

constexpr char kTokenEnd = '\xFF';
constexpr char kTokenListEnd = '\xFE';
constexpr size_t kLongestToken = 1 << 20;

class Splitter {
 public:
  explicit Splitter(bool tokenized) {
    const auto mark = [&](std::string_view bytes, Kind kind) {
      for (const uint8_t byte : bytes) kinds_[byte] = kind;
    };
    if (tokenized) {
      mark({&kTokenEnd, 1}, kSpace);
      mark({&kTokenListEnd, 1}, kLineEnd);
    } else {
      mark(" \t\v\f\x1C\x1D\x1E\x1F", kSpace);
      mark("\n\r", kLineEnd);
      mark("\xC2\xE1\xE2\xE3", kMayStartWideSpace);
    }
  }

  template <typename OnToken, typename OnLineEnd>
  void split(std::string_view text, OnToken on_token, OnLineEnd on_line_end) const {
    size_t start = 0;
    for (size_t first = 0; first < text.size(); first += 64) {
      // Marking 64 bytes at a time spares a mispredicted branch at the end of each word.
      uint64_t marks = 0;
      for (size_t i = std::min<size_t>(64, text.size() - first); i-- > 0;) {
        marks = 2 * marks + (kind(text[first + i]) != kWord);
      }
      for (; marks != 0; marks &= marks - 1) {
        const size_t at = first + std::countr_zero(marks), width = separator_width(text, at);
        if (width == 0) continue;
        if (at > start) on_token(std::string_view(&text[start], at - start));
        if (kind(text[at]) == kLineEnd) on_line_end();
        start = at + width;
      }
    }
    if (start < text.size()) on_token(text.substr(start));
  }

  // Cuts the text between tokens into about `count` slices.
  std::vector<std::string_view> slices(std::string_view text, size_t count) const {
    const size_t length = std::max<size_t>(text.size() / count + 1, 4096);
    std::vector<std::string_view> result;
    while (!text.empty()) {
      size_t at = std::min(length, text.size());
      while (at < text.size() && separator_width(text, at) == 0) ++at;
      result.push_back(text.substr(0, at));
      text.remove_prefix(at);
    }
    return result;
  }

 private:
  enum Kind : uint8_t { kWord, kSpace, kLineEnd, kMayStartWideSpace };

  Kind kind(uint8_t byte) const { return kinds_[byte]; }

  size_t separator_width(std::string_view text, size_t at) const {
    if (kind(text[at]) != kMayStartWideSpace) return kind(text[at]) != kWord;
    const auto byte = [&](size_t i) -> uint32_t {
      return at + i < text.size() ? static_cast<uint8_t>(text[at + i]) : 0;
    };
    const uint32_t two = byte(0) << 8 | byte(1), three = two << 8 | byte(2);
    if (two == 0xC285 || two == 0xC2A0) return 2;          // U+0085, U+00A0
    if (three >= 0xE28080 && three <= 0xE2808A) return 3;  // U+2000 to U+200A
    // U+1680, U+2028, U+2029, U+202F, U+205F, U+3000
    for (const uint32_t space : {0xE19A80, 0xE280A8, 0xE280A9, 0xE280AF, 0xE2819F, 0xE38080}) {
      if (three == space) return 3;
    }
    return 0;
  }

  std::array<Kind, 256> kinds_{};
};

}  // namespace hogbatch
