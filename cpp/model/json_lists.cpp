// The items of JSON lists, as Python's json.dumps(items, ensure_ascii=False) spells them.
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <charconv>
#include <string>
#include <vector>

#include "text/words.h"

namespace hogbatch {
namespace {

using at::Tensor;

constexpr int64_t kItemsPerPart = 1 << 13;

// Calls append(i, text) for each item, on all threads, and puts commas between the items.
Tensor joined_items(int64_t count, auto append) {
  std::vector<std::string> parts((count + kItemsPerPart - 1) / kItemsPerPart);
  at::parallel_for(0, parts.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      std::string text;
      for (int64_t i = part * kItemsPerPart; i < std::min(count, (part + 1) * kItemsPerPart); ++i) {
        if (i > 0) text += ", ";
        append(i, text);
      }
      parts[part] = std::move(text);
    }
  });
  std::vector<int64_t> starts{0};
  for (const std::string& part : parts) starts.push_back(starts.back() + part.size());
  Tensor result = at::empty({starts.back()}, at::kByte);
  uint8_t* const bytes = result.mutable_data_ptr<uint8_t>();
  at::parallel_for(0, parts.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t part = begin; part < end; ++part) {
      std::ranges::copy(parts[part], bytes + starts[part]);
    }
  });
  return result;
}

void append_quoted(std::string_view word, std::string& text) {
  constexpr std::string_view kSpecial = "\"\\\b\f\n\r\t", kLetters = "\"\\bfnrt";
  text += '"';
  for (const uint8_t byte : word) {
    if (byte >= 0x20 && byte != '"' && byte != '\\') {
      text += byte;
    } else if (const size_t at = kSpecial.find(byte); at != kSpecial.npos) {
      text += {'\\', kLetters[at]};
    } else {
      text += {'\\', 'u', '0', '0', "01"[byte >> 4], "0123456789abcdef"[byte & 15]};
    }
  }
  text += '"';
}

// Without quotes, the words must be numbers.
Tensor json_words(const Tensor& bytes, const Tensor& offsets, bool quoted) {
  const Words words(bytes, offsets);
  return joined_items(words.size(), [&](int64_t i, std::string& text) {
    quoted ? append_quoted(words[i], text) : void(text += words[i]);
  });
}

Tensor json_numbers(const Tensor& given) {
  const auto numbers = checked_span<int64_t>("numbers", given);
  return joined_items(numbers.size(), [&](int64_t i, std::string& text) {
    char digits[20];
    text.append(digits, std::to_chars(digits, std::end(digits), numbers[i]).ptr);
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(hogbatch, m) {
  m.def("_json_words(Tensor bytes, Tensor offsets, bool quoted) -> Tensor", json_words);
  m.def("_json_numbers(Tensor numbers) -> Tensor", json_numbers);
}

}  // namespace hogbatch
