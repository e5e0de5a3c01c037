#include "text/lookup.h"

#include <ATen/Parallel.h>

#include "common/ids.h"

namespace hogbatch {
namespace {

template <typename Convert>
auto map_slices(const std::vector<std::string_view>& slices, Convert convert) {
  std::vector<decltype(convert(slices[0]))> pieces(slices.size());
  at::parallel_for(0, slices.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t i = begin; i < end; ++i) pieces[i] = convert(slices[i]);
  });
  return pieces;
}

std::vector<int32_t> encode_slice(const WordTable& table, std::string_view text,
                                  const Splitter& splitter) {
  std::vector<int32_t> ids;
  ids.reserve(text.size() / 4);
  // Tokens wait here while their slots come in from memory. An empty key is a line end.
  std::array<Key, 32> waiting;
  size_t count = 0;
  const auto look_up = [&] {
    for (size_t i = 0; i < count; ++i) {
      if (waiting[i].text.empty()) {
        if (ids.empty() || ids.back() != kSentenceEnd) ids.push_back(kSentenceEnd);
      } else if (const int64_t id = table.find(waiting[i], -1); id >= 0) {
        ids.push_back(id);
      }
    }
    count = 0;
  };
  const auto enqueue = [&](const Key& key) {
    table.prefetch(waiting[count] = key);
    if (++count == waiting.size()) look_up();
  };
  splitter.split(text, [&](std::string_view token) { enqueue(Key(token)); }, [&] { enqueue({}); });
  look_up();
  return ids;
}

}  // namespace

std::vector<std::vector<int32_t>> encode(const WordTable& ids, std::string_view passage,
                                         const Splitter& splitter, bool in_sentence) {
  auto pieces =
      map_slices(splitter.slices(passage, at::get_num_threads(), /*whole_lines=*/false),
                 [&](std::string_view text) { return encode_slice(ids, text, splitter); });
  for (std::vector<int32_t>& piece : pieces) {
    if (!in_sentence && !piece.empty() && piece[0] == kSentenceEnd) piece.erase(piece.begin());
    if (!piece.empty()) in_sentence = piece.back() != kSentenceEnd;
  }
  return pieces;
}

std::vector<Lines> look_up_lines(const WordTable& ids, std::string_view passage,
                                 const Splitter& splitter) {
  const auto look_up = [&](std::string_view text) {
    Lines lines{.lengths = {0}};
    const auto on_token = [&](std::string_view token) {
      ++lines.lengths.back();
      if (lines.ids.emplace_back(ids.find(Key(token), -1)) >= 0) return;
      lines.unknown += token;
      lines.unknown_lengths.push_back(token.size());
    };
    splitter.split(text, on_token, [&] { lines.lengths.push_back(0); });
    return lines;
  };
  auto pieces =
      map_slices(splitter.slices(passage, at::get_num_threads(), /*whole_lines=*/false), look_up);
  int64_t open = 0;  // the tokens of a line that the piece before has not ended
  for (Lines& piece : pieces) {
    piece.lengths.front() += open;
    open = piece.lengths.back();
    piece.lengths.pop_back();
  }
  return pieces;
}

std::vector<std::string> join_phrases(const WordTable& phrases, std::string_view passage,
                                      const Splitter& splitter, std::string_view delimiter) {
  const auto join = [&](std::string_view text) {
    std::string joined;
    size_t open = std::string::npos;  // where the last token starts, if it may begin a phrase
    const auto on_token = [&](std::string_view token) {
      const size_t start = joined.size();
      joined += token;
      if (open != std::string::npos &&
          phrases.find(Key(std::string_view(joined).substr(open)), -1) >= 0) {
        joined.replace(start - 1, 1, delimiter);
        open = std::string::npos;
      } else {
        open = start;
      }
      joined += kTokenEnd;
    };
    splitter.split(text, on_token, [&] {
      joined += kTokenListEnd;
      open = std::string::npos;
    });
    return joined;
  };
  return map_slices(splitter.slices(passage, at::get_num_threads(), /*whole_lines=*/true), join);
}

}  // namespace hogbatch
