#include "train/block/inputs.h"

namespace hogbatch {

template <typename WordRows>
void WordInputs<WordRows>::gather(const PlannedBlock& block, std::span<BlockRow> inputs) {
  const auto ids = plan_.words_at(block.words);
  rows_.stage(ids);
  rows_.compose();
  occurrences_.add(ids);
  for (size_t p = 0; p < ids.size(); ++p) {
    inputs[p] =
        rows_.for_block(ids[p], plan_.word_near(block.words.end + p), occurrences_.of(ids[p]));
  }
  occurrences_.forget(ids);
}

template <typename WordRows>
MeanInputs<WordRows>::MeanInputs(const Table& w_in, int64_t thread, const BlockPlan& plan,
                                 const BlockBackend& backend, int64_t most_words)
    : rows_(w_in, thread, 1, /*cbow=*/true),
      plan_(plan),
      backend_(backend),
      zeros_(rows_.dim()),
      means_(most_words * rows_.dim()) {
  std::fill_n(zeros_.get(), rows_.dim(), 0.f);
}

template <typename WordRows>
void MeanInputs<WordRows>::gather(const PlannedBlock& block, std::span<BlockRow> inputs) {
  const Positions words = block.words, contexts = plan_.around(words, block.reach);
  const int32_t dim = rows_.dim();
  rows_.stage(plan_.words_at(contexts));
  rows_.compose();
  occurrences_.add(plan_.words_at(contexts));
  contexts_.clear();
  for (const int32_t id : plan_.words_at(contexts)) {
    const BlockRow row = rows_.for_block(id, id, occurrences_.of(id));
    contexts_.push_back({row.values, rows_.terms_of(id), row.occurrences});
  }
  terms_.resize(2 * block.reach + 1);
  for (int32_t word = words.begin; word < words.end; ++word) {
    // Each occurrence of a context is in about `count` windows, and is one in `count` of this mean.
    const Context& own = contexts_[word - contexts.begin];
    int32_t count = 0, terms = -own.terms;
    float occurrences = -own.occurrences;
    for (int32_t at = plan_.windows[word].begin; at < plan_.windows[word].end; ++at) {
      const Context& context = contexts_[at - contexts.begin];
      terms_[count] = context.row;
      count += at != word;
      terms += context.terms;
      occurrences += context.occurrences;
    }
    float* const mean = means_.get() + (word - words.begin) * dim;
    const float* const entering = rows_.find(plan_.word_near(word + block.reach + 1));
    const float share = 1.f / std::max(terms, 1);
    backend_.sum_rows({terms_.data(), count, share, zeros_.get(), mean, entering, dim});
    const float* const upcoming = rows_.find(plan_.word_near(word + block.reach + words.size()));
    inputs[word - words.begin] = {mean, zeros_.get(), mean, upcoming, occurrences};
  }
  occurrences_.forget(plan_.words_at(contexts));
}

template <typename WordRows>
void MeanInputs<WordRows>::scatter(const PlannedBlock& block) {
  const Positions words = block.words, contexts = plan_.around(words, block.reach);
  const int32_t dim = rows_.dim();
  for (int32_t at = contexts.begin; at < contexts.end; ++at) {
    int32_t count = 0;
    const int32_t last = std::min(words.end - 1, at + block.reach);
    for (int32_t word = std::max(words.begin, at - block.reach); word <= last; ++word) {
      terms_[count] = means_.get() + (word - words.begin) * dim;
      count += (word != at) & (plan_.windows[word].begin <= at) & (at < plan_.windows[word].end);
    }
    const BlockRow row = rows_.for_block(plan_.text.words[at], plan_.word_near(at + 1), 0);
    backend_.sum_rows({terms_.data(), count, 1, row.base, row.result, row.upcoming, dim});
  }
  rows_.write_back();
}

template class WordInputs<OwnRows>;
template class WordInputs<ComposedRows>;
template class MeanInputs<OwnRows>;
template class MeanInputs<ComposedRows>;

}  // namespace hogbatch
