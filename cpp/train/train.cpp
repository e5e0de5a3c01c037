#include "train/train.h"

#include <ATen/Parallel.h>

#include <atomic>
#include <cmath>
#include <optional>

#include "train/block/cbow_worker.h"
#include "train/block/skipgram_worker.h"
#include "train/window/cbow_worker.h"
#include "train/window/worker.h"

namespace hogbatch {
namespace {

// Each thread makes a Worker, which takes tasks until none are left.
template <typename Worker>
ChunkResult run_workers(const Table& w_in, const Table& w_out, const ChunkJob& chunk,
                        const auto&... method) {
  const auto tasks = split_into_tasks(chunk.ids, chunk.sampling);
  std::vector<std::optional<ChunkResult>> results(std::min(chunk.threads, std::ssize(tasks)));
  // Taken once per few thousand words, so no number of threads contends for it.
  std::atomic<size_t> next_task = 0;
  at::parallel_for(0, results.size(), 1, [&](int64_t thread, int64_t) {
    Worker worker(method..., w_in, w_out, chunk.sampling, thread);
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

ChunkResult with_word_rows(const Table& w_in, const auto& train) {
  return w_in.lists.empty() ? train.template operator()<OwnRows>()
                            : train.template operator()<ComposedRows>();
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
      step.num_positive = 1;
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

ChunkResult train_windows(const Kernel& kernel, bool hogwild, const Table& w_in, const Table& w_out,
                          const ChunkJob& chunk) {
  if (CbowBatchWorker::suits(w_in, w_out, chunk.sampling)) {
    return run_workers<CbowBatchWorker>(w_in, w_out, chunk, kernel);
  }
  StepFunction function = chunk.sampling.negative ? kernel.hogbatch : kernel.tree;
  if (chunk.sampling.cbow) function = kernel.cbow;
  if (hogwild) function = kernel.hogwild;
  return with_word_rows(w_in, [&]<typename WordRows>() {
    return run_workers<WindowWorker<WordRows>>(w_in, w_out, chunk, function);
  });
}

ChunkResult train_blocks(const BlockBackend& backend, const Table& w_in, const Table& w_out,
                         const ChunkJob& chunk) {
  return with_word_rows(w_in, [&]<typename WordRows>() {
    return chunk.sampling.cbow ? run_workers<CbowWorker<WordRows>>(w_in, w_out, chunk, backend)
                               : run_workers<SkipGramWorker<WordRows>>(w_in, w_out, chunk, backend);
  });
}

}  // namespace hogbatch
