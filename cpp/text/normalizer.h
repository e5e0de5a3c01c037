// Unicode's normal forms (UAX #15). See Note [Python's Unicode].
#pragma once

#include <algorithm>
#include <unordered_map>
#include <vector>

#include "text/utf8.h"

namespace hogbatch {

class Normalizer {
 public:
  void set_combining_class(char32_t code, uint8_t value) { characters_.at(code).order = value; }
  void add_decomposition(char32_t code, std::u32string_view parts) {
    characters_.at(code).decomposes = true;
    decompositions_[code] = parts;
  }
  void add_composition(char32_t first, char32_t second, char32_t both) {
    characters_.at(second).may_join = true;
    compositions_[pair(first, second)] = both;
  }

  std::string operator()(std::string_view text) const {
    std::string result;
    result.reserve(text.size());
    std::u32string run;
    // ASCII never changes, and never joins what stands before it.
    for (size_t at = 0; at < text.size();) {
      const size_t wide = std::find_if_not(text.begin() + at, text.end(), is_ascii) - text.begin();
      const size_t start = wide - (wide > at);
      result += text.substr(at, start - at);
      run.clear();
      at = start;
      do {
        decompose(read_character(text, at), run);
      } while (at < text.size() && !is_ascii(text[at]));
      sort_marks(run);
      compose(run);
      for (const char32_t code : run) append_character(result, code);
    }
    return result;
  }

 private:
  struct Character {
    uint8_t order = 0;  // the canonical combining class
    bool decomposes : 1 = false;
    bool may_join : 1 = false;
  };

  static uint64_t pair(char32_t first, char32_t second) { return uint64_t{first} << 32 | second; }
  uint8_t order(char32_t code) const { return characters_[code].order; }

  void decompose(char32_t code, std::u32string& run) const {
    characters_[code].decomposes ? run += decompositions_.at(code) : run += code;
  }

  void sort_marks(std::u32string& run) const {
    const auto is_starter = [&](char32_t code) { return order(code) == 0; };
    for (auto first = run.begin(); first != run.end();) {
      const auto last = std::find_if(first, run.end(), is_starter);
      if (last - first > 1) {
        std::stable_sort(first, last, [&](char32_t a, char32_t b) { return order(a) < order(b); });
      }
      first = last + (last != run.end());
    }
  }

  void compose(std::u32string& run) const {
    size_t kept = 0, starter = run.npos;
    for (const char32_t code : run) {
      const bool reaches_starter =
          starter != run.npos && (starter == kept - 1 || order(run[kept - 1]) < order(code));
      if (characters_[code].may_join && reaches_starter) {
        if (const auto both = compositions_.find(pair(run[starter], code));
            both != compositions_.end()) {
          run[starter] = both->second;
          continue;
        }
      }
      if (order(code) == 0) starter = kept;
      run[kept++] = code;
    }
    run.resize(kept);
  }

  std::vector<Character> characters_ = std::vector<Character>(kCodePoints);
  std::unordered_map<char32_t, std::u32string> decompositions_;
  std::unordered_map<uint64_t, char32_t> compositions_;
};

}  // namespace hogbatch
