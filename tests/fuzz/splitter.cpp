// Holds the splitter and the word table to plain versions of themselves, on arbitrary bytes.
#include <cstdlib>
#include <map>

#include "text/split.h"
#include "text/word_table.h"

using Tokens = std::vector<std::string_view>;  // an empty one is a line end

// clang-format off
constexpr std::string_view kSpaces[] = {
    " ", "\t", "\n", "\v", "\f", "\r", "\x1C", "\x1D", "\x1E", "\x1F", "\u0085", "\u00A0", "\u1680",
    "\u2000", "\u2001", "\u2002", "\u2003", "\u2004", "\u2005", "\u2006", "\u2007", "\u2008",
    "\u2009", "\u200A", "\u2028", "\u2029", "\u202F", "\u205F", "\u3000"};
// clang-format on

Tokens split_plainly(std::string_view text, bool tokenized) {
  static const Tokens spaces(std::begin(kSpaces), std::end(kSpaces)), marks{"\xFE", "\xFF"};
  Tokens tokens;
  size_t start = 0;
  for (size_t at = 0; at < text.size(); at = std::max(at + 1, start)) {
    for (const std::string_view space : tokenized ? marks : spaces) {
      if (text[at] != space[0] || !text.substr(at).starts_with(space)) continue;
      if (at > start) tokens.push_back(text.substr(start, at - start));
      if (space == "\n" || space == "\r" || space == "\xFE") tokens.emplace_back();
      start = at + space.size();
    }
  }
  if (start < text.size()) tokens.push_back(text.substr(start));
  return tokens;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size == 0) return 0;
  const bool tokenized = data[0] & 1;
  const std::string_view text(reinterpret_cast<const char*>(data) + 1, size - 1);
  const hogbatch::Splitter splitter(tokenized);
  Tokens tokens;
  for (const std::string_view slice : splitter.slices(text, 3)) {
    splitter.split(
        slice, [&](std::string_view token) { tokens.push_back(token); },
        [&] { tokens.emplace_back(); });
  }
  if (tokens != split_plainly(text, tokenized)) std::abort();

  hogbatch::WordTable table;
  std::map<std::string_view, int64_t> expected, found;
  for (const std::string_view token : tokens) {
    if (!token.empty()) ++table[hogbatch::Key(token)], ++expected[token];
  }
  table.for_each([&](std::string_view word, int64_t count) { found[word] = count; });
  if (found != expected) std::abort();
  return 0;
}
