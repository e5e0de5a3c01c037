#include "train/train.h"

#include <ATen/Parallel.h>

#include <atomic>
#include <cmath>
#include <cstring>
#include <optional>

namespace hogbatch {
namespace {

// All that one thread owns while it trains on a chunk.
class Worker {
 public:
  Worker(StepFunction function, bool cbow, const Weights& w_in, const Weights& w_out,
         const Sampling& sampling, int64_t thread)
      : in_(w_in, thread, sampling.batch_size),
        out_(w_out, thread, sampling.negative + 1),
        function_(function),
        cbow_(cbow),
        sampling_(sampling),
        buffers_(w_in.matrix.dim, sampling.batch_size, sampling.negative + 1) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.words_read;
    text_rows_.resize(plan_.words.size() + kSpareRows);
    std::ranges::transform(plan_.words, text_rows_.begin(),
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

    const int32_t target = plan_.words[batch.target];
    int64_t num_out = 1;
    step.out[0] = out_.find(target);
    for (const int32_t negative : plan_.negatives_of(batch.round)) {
      step.out[num_out] = out_.find(negative);
      num_out += negative != target;
    }
    step.num_out = num_out;
    in_.shield_frozen({step.in, step.in + step.num_in});
    out_.shield_frozen({step.out, step.out + step.num_out});
  }

  // The rows that are new to a coming step: its target, the word that enters its widest window,
  // and this lane's part of the next round's negatives.
  void prefetch(const Minibatch& batch, const Minibatch& next, Step& step) {
    const int64_t entering = std::min(next.target + sampling_.window, std::ssize(plan_.words) - 1);
    buffers_.upcoming[0] = out_.find(plan_.words[next.target]);
    buffers_.upcoming[1] = text_rows_[entering];
    int64_t count = 2;
    const auto negatives = plan_.negatives_of(batch.round + 1);
    for (size_t k = batch.lane; k < negatives.size(); k += plan_.lanes) {
      buffers_.upcoming[count++] = out_.find(negatives[k]);
    }
    step.num_upcoming = count;
  }

  Rows in_, out_;
  StepFunction function_;
  bool cbow_;
  Sampling sampling_;
  StepBuffers buffers_;
  Plan plan_;
  std::vector<float*> text_rows_;  // the row of w_in for each of plan_.words
};

}  // namespace

double train_batch(StepFunction function, Matrix w_in, Matrix w_out, const Batch& batch, float lr) {
  constexpr int64_t kStepsWorthAThread = 32;
  const auto take_steps = [&](int64_t begin, int64_t end, double loss) {
    StepBuffers buffers(w_in.dim, batch.num_contexts, batch.num_negatives + 1);
    for (int64_t i = begin; i < end; ++i) {
      Step step = buffers.start(lr, /*wants_loss=*/true);
      for (int64_t n = 0; n < batch.num_contexts; ++n) {
        const int64_t id = batch.contexts[i * batch.num_contexts + n];
        if (id >= 0) buffers.in[step.num_in++] = w_in.row(id);
      }
      const int64_t next = std::min(i + 1, end - 1);
      buffers.out[step.num_out++] = w_out.row(batch.targets[i]);
      buffers.upcoming[step.num_upcoming++] = w_out.row(batch.targets[next]);
      for (int64_t k = 0; k < batch.num_negatives; ++k) {
        const auto negative = [&](int64_t row) {
          return batch.negatives[row * batch.num_negatives + k];
        };
        if (negative(i) != batch.targets[i]) buffers.out[step.num_out++] = w_out.row(negative(i));
        buffers.upcoming[step.num_upcoming++] = w_out.row(negative(next));
      }
      if (step.num_in > 0) loss += function(step);
    }
    return loss;
  };
  return at::parallel_reduce(0, batch.size, kStepsWorthAThread, 0.0, take_steps, std::plus<>());
}

ChunkResult train_chunk(StepFunction function, bool cbow, const Weights& w_in, const Weights& w_out,
                        const Chunk& chunk) {
  const auto tasks = split_into_tasks(chunk.ids, chunk.sampling);
  std::vector<std::optional<ChunkResult>> results(std::min(chunk.threads, std::ssize(tasks)));
  // Taken once per few thousand words, so no number of threads contends for it.
  std::atomic<size_t> next_task = 0;
  at::parallel_for(0, results.size(), 1, [&](int64_t thread, int64_t) {
    Worker worker(function, cbow, w_in, w_out, chunk.sampling, thread);
    for (size_t task; (task = next_task++) < tasks.size();) {
      const double lr = std::lerp(chunk.lr_start, chunk.lr_end, (task + 0.5) / tasks.size());
      worker.train(tasks[task], Random(chunk.seed, task), lr);
    }
    results[thread] = worker.result;
  });

  ChunkResult total;
  std::vector<int64_t> threads;  // OpenMP may have given fewer than were asked for
  for (int64_t thread = 0; thread < std::ssize(results); ++thread) {
    if (!results[thread]) continue;
    threads.push_back(thread);
    total.loss += results[thread]->loss;
    total.pairs += results[thread]->pairs;
    total.words += results[thread]->words;
  }
  merge_private_rows(w_in, threads);
  merge_private_rows(w_out, threads);
  return total;
}

}  // namespace hogbatch
