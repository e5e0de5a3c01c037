// All that one thread owns while it trains on a chunk, a window at a time.
#pragma once

#include <cstring>
#include <vector>

#include "train/train.h"
#include "train/window/outputs.h"
#include "train/word_rows.h"

namespace hogbatch {

// WordRows is one of the classes in word_rows.h.
template <typename WordRows>
class WindowWorker {
 public:
  WindowWorker(StepFunction function, const Table& w_in, const Table& w_out,
               const Sampling& sampling, int64_t thread)
      : in_(w_in, thread, sampling.batch_size, sampling.cbow),
        out_(w_out, thread, WindowOutputs::most_rows(w_out.lists, sampling)),
        function_(function),
        sampling_(sampling),
        buffers_(out_.dim(), sampling.batch_size, WindowOutputs::most_rows(w_out.lists, sampling)),
        outputs_(out_, w_out.lists, plan_) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.text.words_read;
    outputs_.start_plan();
    text_rows_.resize(plan_.text.words.size() + kSpareRows);
    std::ranges::transform(plan_.text.words, text_rows_.begin(),
                           [&](int32_t id) { return in_.find(id); });
    for (int64_t i = 0; i < std::ssize(plan_.minibatches);) {
      for (const int64_t end = stage_from(i); i < end; ++i) take_step(i, lr);
      in_.write_back();
    }
  }

  ChunkResult result;

 private:
  // The loss is only reported, and a sample of the steps tells it well enough.
  static constexpr int64_t kStepsPerLoss = 13;
  static constexpr int64_t kStepsAhead = 2;

  // Makes the input rows ready for some minibatches, and returns the end of those.
  int64_t stage_from(int64_t first) {
    int64_t end = plan_.minibatches.size();
    if constexpr (WordRows::kIsStaged) {
      const auto& batches = plan_.minibatches;
      const std::span words(plan_.text.words);
      for (end = first; end < std::ssize(batches) && !in_.is_full(); ++end) {
        in_.stage(words.subspan(batches[end].begin, batches[end].end - batches[end].begin));
      }
      in_.compose();
      for (const Minibatch& batch : std::span(batches).subspan(first, end - first)) {
        for (int32_t at = batch.begin; at < batch.end; ++at) text_rows_[at] = in_.find(words[at]);
      }
    }
    return end;
  }

  void take_step(int64_t number, float lr) {
    const auto& batches = plan_.minibatches;
    Step step = buffers_.start(lr, number % kStepsPerLoss == 0);
    gather(batches[number], step);
    if (step.num_out == 0) return;  // the tree of a single word has no node
    prefetch(batches[number], batches[std::min(number + kStepsAhead, std::ssize(batches) - 1)],
             step);
    const float loss = function_(step);
    if (step.wants_loss) {
      result.loss += loss;
      result.pairs += (sampling_.cbow ? 1 : step.num_in) * step.num_out;
    }
  }

  // Writing more than is needed and counting after spares branches that are hard to predict.
  void gather(const Minibatch& batch, Step& step) {
    const auto add_contexts = [&](int32_t begin, int32_t end) {
      int32_t done = 0;
      do {
        std::memcpy(step.in + step.num_in + done, &text_rows_[begin + done],
                    kSpareRows * sizeof(float*));
      } while ((done += kSpareRows) < end - begin);
      step.num_in += end - begin;
      for (int32_t at = begin; WordRows::kIsStaged && sampling_.cbow && at < end; ++at) {
        step.more_terms += in_.terms_of(plan_.text.words[at]) - 1;
      }
    };
    add_contexts(batch.begin, std::clamp(batch.target, batch.begin, batch.end));
    add_contexts(std::clamp(batch.target + 1, batch.begin, batch.end), batch.end);

    outputs_.gather(batch, step);
    in_.shield_frozen({step.in, step.in + step.num_in});
    out_.shield_frozen({step.out, step.out + step.num_out});
  }

  // The word that enters a coming step's widest window is new to it, and so are some outputs.
  void prefetch(const Minibatch& batch, const Minibatch& next, Step& step) {
    const int64_t entering =
        std::min(next.target + sampling_.window, std::ssize(plan_.text.words) - 1);
    buffers_.upcoming[0] = text_rows_[entering];
    step.num_upcoming = 1 + outputs_.upcoming(batch, next, &buffers_.upcoming[1]);
  }

  WordRows in_;
  Rows out_;
  StepFunction function_;
  Sampling sampling_;
  StepBuffers buffers_;
  WindowPlan plan_;
  WindowOutputs outputs_;
  std::vector<float*> text_rows_;  // the row of w_in for each of plan_.text.words
};

}  // namespace hogbatch
