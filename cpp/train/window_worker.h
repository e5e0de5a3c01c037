// All that one thread owns while it trains on a chunk, a window at a time.
#pragma once

#include <cstring>
#include <vector>

#include "train/train.h"
#include "train/window_outputs.h"

namespace hogbatch {

class WindowWorker {
 public:
  WindowWorker(StepFunction function, bool cbow, const Table& w_in, const Table& w_out,
               const Sampling& sampling, int64_t thread)
      : in_(w_in, thread, sampling.batch_size),
        out_(w_out, thread, sampling.negative + 1),
        function_(function),
        cbow_(cbow),
        sampling_(sampling),
        buffers_(w_in.matrix.dim, sampling.batch_size, sampling.negative + 1) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.text.words_read;
    text_rows_.resize(plan_.text.words.size() + kSpareRows);
    std::ranges::transform(plan_.text.words, text_rows_.begin(),
                           [&](int32_t id) { return in_.find(id); });
    const int64_t count = plan_.minibatches.size();
    for (int64_t i = 0; i < count; ++i) {
      Step step = buffers_.start(lr, i % kStepsPerLoss == 0);
      gather(plan_.minibatches[i], step);
      prefetch(plan_.minibatches[i], plan_.minibatches[std::min(i + kStepsAhead, count - 1)], step);
      const float loss = function_(step);
      if (step.wants_loss) {
        result.loss += loss;
        result.pairs += (cbow_ ? 1 : step.num_in) * step.num_out;
      }
    }
  }

  ChunkResult result;

 private:
  // The loss is only reported, and a sample of the steps tells it well enough.
  static constexpr int64_t kStepsPerLoss = 13;
  static constexpr int64_t kStepsAhead = 2;

  // Writing more than is needed and counting after spares branches that are hard to predict.
  void gather(const Minibatch& batch, Step& step) {
    const auto add_contexts = [&](int32_t begin, int32_t end) {
      int32_t done = 0;
      do {
        std::memcpy(step.in + step.num_in + done, &text_rows_[begin + done],
                    kSpareRows * sizeof(float*));
      } while ((done += kSpareRows) < end - begin);
      step.num_in += end - begin;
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

  Rows in_, out_;
  StepFunction function_;
  bool cbow_;
  Sampling sampling_;
  StepBuffers buffers_;
  WindowPlan plan_;
  SampledWindowOutputs outputs_{out_, plan_};
  std::vector<float*> text_rows_;  // the row of w_in for each of plan_.text.words
};

}  // namespace hogbatch
