// Lowercases text, and splits punctuation and symbols off its words.
//
// Note [Python's Unicode]
// A stored model must tokenize as it did, and as str.lower() and unicodedata would. Libraries
// differ from them in their version of Unicode and in special cases, such as a final sigma. So
// the rules are here, and all facts about characters come from Python: see
// hogbatch_torch/_vocabulary/unicode_tables.py.
#pragma once

#include <algorithm>
#include <unordered_map>
#include <vector>

#include "text/utf8.h"

namespace hogbatch {

// Bit numbers, in the order of `Property` in unicode_tables.py.
enum class Property {
  kPunctuation,
  kSymbol,
  kMark,
  kWord,     // \w
  kWordEnd,  // what may stand before the hyphen or apostrophe within a word
  kDigit,    // \d
  kCased,
  kCaseIgnorable,
};

class Cleaner {
 public:
  // A byte of Property bits for each code point.
  explicit Cleaner(std::vector<uint8_t> properties) : properties_(std::move(properties)) {
    properties_.resize(kCodePoints);
  }

  void add_lowercase(char32_t code, std::u32string_view lower) {
    for (const char32_t part : lower) append_character(lowercase_[code], part);
  }

  std::string lowercase(std::string_view text) const {
    constexpr char32_t kCapitalSigma = 0x3A3, kFinalSigma = 0x3C2;
    std::string result;
    result.reserve(text.size());
    bool follows_cased = false;
    for (size_t at = 0; at < text.size();) {
      if (is_ascii(text[at])) {
        const size_t end = std::find_if_not(text.begin() + at, text.end(), is_ascii) - text.begin();
        const std::string_view run = text.substr(at, end - at);
        const auto copy = result.insert(result.end(), run.begin(), run.end());
        std::transform(copy, result.end(), copy,
                       [](char c) -> char { return c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c; });
        const auto last = std::find_if(run.rbegin(), run.rend(),
                                       [&](char c) { return !is(Property::kCaseIgnorable, c); });
        if (last != run.rend()) follows_cased = is(Property::kCased, *last);
        at = end;
        continue;
      }
      const char32_t code = read_character(text, at);
      const bool is_cased = is(Property::kCased, code);
      if (code == kCapitalSigma && follows_cased && !precedes_cased(text, at)) {
        append_character(result, kFinalSigma);
      } else if (const auto lower = is_cased ? lowercase_.find(code) : lowercase_.end();
                 lower != lowercase_.end()) {
        result += lower->second;
      } else {
        append_character(result, code);
      }
      if (!is(Property::kCaseIgnorable, code)) follows_cased = is_cased;
    }
    return result;
  }

  // Any punctuation mark, except those within words and numbers: don't, well-known, 3.14.
  std::string split_punctuation(std::string_view text) const {
    return split_off(text, Property::kPunctuation, [&](char32_t before, char32_t mark, size_t end) {
      const char32_t after = peek(text, end);
      const bool joins_words = mark == '\'' || mark == 0x2019 || mark == '_' || mark == '-';
      const bool joins_digits = mark == '.' || mark == ',' || mark == ':';
      const bool stays =
          (joins_words && is(Property::kWordEnd, before) && is(Property::kWord, after)) ||
          (joins_digits && is(Property::kDigit, before) && is(Property::kDigit, after));
      return stays ? kStays : end;
    });
  }

  // Any symbol, with all that makes one emoji of it.
  std::string split_symbols(std::string_view text) const {
    return split_off(text, Property::kSymbol, [&](char32_t, char32_t symbol, size_t end) {
      if (is_flag_letter(symbol) && is_flag_letter(peek(text, end))) read_character(text, end);
      for (size_t next = end; next < text.size(); end = next) {
        const char32_t code = read_character(text, next);
        if (code == kZeroWidthJoiner && is(Property::kSymbol, peek(text, next))) {
          read_character(text, next);
        } else if (!is(Property::kMark, code) && !is_skin_tone(code) && !is_tag(code)) {
          break;
        }
      }
      return end;
    });
  }

 private:
  static constexpr size_t kStays = 0;
  static constexpr char32_t kZeroWidthJoiner = 0x200D;

  static bool is_flag_letter(char32_t code) { return code >= 0x1F1E6 && code <= 0x1F1FF; }
  static bool is_skin_tone(char32_t code) { return code >= 0x1F3FB && code <= 0x1F3FF; }
  static bool is_tag(char32_t code) { return code >= 0xE0020 && code <= 0xE007F; }

  static char32_t peek(std::string_view text, size_t at) {
    return at < text.size() ? read_character(text, at) : ' ';
  }

  bool is(Property property, char32_t code) const {
    return properties_[code] >> static_cast<int>(property) & 1;
  }

  bool precedes_cased(std::string_view text, size_t at) const {
    while (at < text.size()) {
      const char32_t code = read_character(text, at);
      if (!is(Property::kCaseIgnorable, code)) return is(Property::kCased, code);
    }
    return false;
  }

  // Puts spaces around each token that starts with such a character. `token_end` is given the
  // character before, the character and its end, and returns the token's end or kStays.
  std::string split_off(std::string_view text, Property property, const auto& token_end) const {
    std::string result;
    result.reserve(text.size() + text.size() / 8);
    size_t copied = 0;
    char32_t before = ' ';
    for (size_t at = 0; at < text.size();) {
      const size_t start = at;
      const char32_t code = read_character(text, at);
      if (const size_t end = is(property, code) ? token_end(before, code, at) : kStays) {
        result.append(text, copied, start - copied).push_back(' ');
        result.append(text, start, end - start).push_back(' ');
        copied = at = end;
      }
      before = code;
    }
    result.append(text, copied);
    return result;
  }

  std::vector<uint8_t> properties_;
  std::unordered_map<char32_t, std::string> lowercase_;
};

}  // namespace hogbatch
