// UTF-8, with bytes that do not decode kept as Python's errors="surrogateescape" keeps them.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace hogbatch {

constexpr char32_t kCodePoints = 0x110000;
constexpr char32_t kEscapedByte = 0xDC00;  // plus the byte

inline bool is_ascii(char byte) {
  return static_cast<uint8_t>(byte) < 0x80;
}

inline bool is_surrogate(char32_t code) {
  return code >= 0xD800 && code < 0xE000;
}

// Returns the character at `at`, which must lie in the text, and moves past it.
inline char32_t read_character(std::string_view text, size_t& at) {
  const uint8_t lead = text[at++];
  if (lead < 0x80) return lead;
  const size_t more = lead >= 0xF0 ? 3 : lead >= 0xE0 ? 2 : 1;
  if (lead < 0xC0 || lead > 0xF4 || at + more > text.size()) return kEscapedByte + lead;
  char32_t code = lead & (0x3F >> more);
  for (size_t i = 0; i < more; ++i) {
    if ((text[at + i] & 0xC0) != 0x80) return kEscapedByte + lead;
    code = code << 6 | (text[at + i] & 0x3F);
  }
  constexpr char32_t kLeast[] = {0, 0x80, 0x800, 0x10000};
  if (code < kLeast[more] || code >= kCodePoints || is_surrogate(code)) return kEscapedByte + lead;
  at += more;
  return code;
}

inline void append_character(std::string& text, char32_t code) {
  if (code < 0x80 || is_surrogate(code)) return text.push_back(static_cast<char>(code));
  const int more = code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
  text.push_back(static_cast<char>(0xFF80 >> more | code >> 6 * more));
  for (int i = more - 1; i >= 0; --i)
    text.push_back(static_cast<char>(0x80 | (code >> 6 * i & 0x3F)));
}

}  // namespace hogbatch
