#include "train/train.h"

#include <ATen/Parallel.h>

#include <atomic>
#include <cmath>
#include <memory>

namespace hogbatch {
namespace {

// All that one thread owns while it trains on a chunk.
class Worker {
 public:
  Worker(StepFunction function, bool cbow, const Weights& w_in, const Weights& w_out,
         const Sampling& sampling)
      : in(w_in, sampling.batch_size + 1),
        out(w_out, sampling.negative + 1),
        function_(function),
        cbow_(cbow),
        sampling_(sampling),
        buffers_(w_in.matrix.dim, sampling.batch_size, sampling.negative + 1) {}

  void train(std::span<const int32_t> ids, Random random, float lr) {
    plan_.draw(ids, sampling_, random);
    result.words += plan_.words_read;
    const int64_t count = plan_.minibatches.size();
    for (int64_t i = 0; i < count; ++i) {
      Step step = buffers_.start(lr, i % kStepsPerLoss == 0);
      gather(plan_.minibatches[i], step);
      if (i + 1 < count) prefetch(plan_.minibatches[i], plan_.minibatches[i + 1], step);
      const float loss = function_(step);
      if (step.wants_loss) {
        result.loss += loss;
        result.pairs += (cbow_ ? 1 : step.num_in) * step.num_out;
      }
    }
  }

  Rows in, out;
  ChunkResult result;

 private:
  // The loss is only reported, and a sample of the steps tells it well enough.
  static constexpr int64_t kStepsPerLoss = 13;

  // Rows are written first and counted after, which spares branches that are hard to predict.
  void gather(const Minibatch& batch, Step& step) {
    int64_t num_in = 0, num_out = 1;
    for (int32_t at = batch.begin; at < batch.end; ++at) {
      buffers_.in[num_in] = in.writable(plan_.words[at]);
      num_in += at != batch.target;
    }
    const int32_t target = plan_.words[batch.target];
    buffers_.out[0] = out.writable(target);
    for (const int32_t negative : plan_.negatives_of(batch.round)) {
      buffers_.out[num_out] = out.writable(negative);
      num_out += negative != target;
    }
    step.num_in = num_in;
    step.num_out = num_out;
  }

  // The rows that are new to the next step: its target, the word that enters its widest window,
  // and this lane's part of the next round's negatives.
  void prefetch(const Minibatch& batch, const Minibatch& next, Step& step) {
    const int64_t entering = std::min(next.target + sampling_.window, std::ssize(plan_.words) - 1);
    buffers_.upcoming[0] = out.find(plan_.words[next.target]);
    buffers_.upcoming[1] = in.find(plan_.words[entering]);
    int64_t count = 2;
    const auto negatives = plan_.negatives_of(batch.round + 1);
    for (size_t k = batch.lane; k < negatives.size(); k += plan_.lanes) {
      buffers_.upcoming[count++] = out.find(negatives[k]);
    }
    step.num_upcoming = count;
  }

  StepFunction function_;
  bool cbow_;
  Sampling sampling_;
  StepBuffers buffers_;
  Plan plan_;
};

using Workers = std::vector<std::unique_ptr<Worker>>;

// See Note [Hot rows]. A copy counts by the words that it was trained on.
void average_hot_rows(const Weights& weights, const Workers& workers, Rows Worker::* rows,
                      int64_t words) {
  const int64_t dim = weights.matrix.dim;
  at::parallel_for(0, words > 0 ? weights.hot_rows : 0, 1, [&](int64_t begin, int64_t end) {
    std::vector<float> change(dim);
    for (int64_t id = begin; id < end; ++id) {
      if (weights.frozen && weights.frozen[id]) continue;
      float* shared = weights.matrix.row(id);
      std::ranges::fill(change, 0.f);
      for (const auto& worker : workers) {
        const float share = static_cast<float>(worker->result.words) / words;
        const float* copy = (*worker.*rows).find(id);
        for (int64_t d = 0; d < dim; ++d) change[d] += share * (copy[d] - shared[d]);
      }
      for (int64_t d = 0; d < dim; ++d) shared[d] += change[d];
    }
  });
}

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
  Workers workers(std::min<size_t>(at::get_num_threads(), tasks.size()));
  // Taken once per few thousand words, so no number of threads contends for it.
  std::atomic<size_t> next_task = 0;
  at::parallel_for(0, workers.size(), 1, [&](int64_t slot, int64_t) {
    workers[slot] = std::make_unique<Worker>(function, cbow, w_in, w_out, chunk.sampling);
    for (size_t task; (task = next_task++) < tasks.size();) {
      const double lr = std::lerp(chunk.lr_start, chunk.lr_end, (task + 0.5) / tasks.size());
      workers[slot]->train(tasks[task], Random(chunk.seed, task), lr);
    }
  });
  std::erase(workers, nullptr);

  ChunkResult total;
  for (const auto& worker : workers) {
    total.loss += worker->result.loss;
    total.pairs += worker->result.pairs;
    total.words += worker->result.words;
  }
  average_hot_rows(w_in, workers, &Worker::in, total.words);
  average_hot_rows(w_out, workers, &Worker::out, total.words);
  return total;
}

}  // namespace hogbatch
