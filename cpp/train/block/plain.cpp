// The block step in float32, as plainly as it can be written. block.h has the legend.
#include <algorithm>
#include <cmath>
#include <span>

#include "train/block/block.h"

namespace hogbatch::plain {
namespace {

// A row as it was before the step, and what the step has gathered for it.
struct Learner {
  int32_t id;
  const float* values;
  float* result;
  float* change;
  float square;
  float bound;
};

float dot(const float* a, const float* b, int32_t dim) {
  float sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(16)
  for (int32_t d = 0; d < dim; ++d) sum += a[d] * b[d];
  return sum;
}

void add_scaled(float* result, float factor, const float* row, int32_t dim) {
  for (int32_t d = 0; d < dim; ++d) result[d] += factor * row[d];
}

int64_t count_rows(const BlockShape& shape) {
  return 2 * (shape.inputs + shape.reach) + shape.negatives;
}

int64_t scratch_bytes(const BlockShape& room) {
  return count_rows(room) * (sizeof(Learner) + room.dim * sizeof(float));
}

// `sign` is 1 for a target and -1 for a negative. Returns the pair's loss, if it is wanted.
float learn_pair(const Block& block, Learner& input, Learner& output, float sign, float weight) {
  const float score = sign * dot(input.values, output.values, block.dim);
  const float gradient = weight / (1 + std::exp(score));
  add_scaled(input.change, sign * gradient, output.values, block.dim);
  add_scaled(output.change, sign * gradient, input.values, block.dim);
  input.bound += gradient * output.square;
  output.bound += gradient * input.square;
  if (!block.wants_loss) return 0;
  return weight * (std::max(-score, 0.f) + std::log1p(std::exp(-std::abs(score))));
}

// See Note [Damping].
void apply_changes(const Block& block, std::span<Learner> side, float lr) {
  std::ranges::sort(side, {}, [](const Learner& one) { return std::pair(one.id, one.change); });
  for (auto first = side.begin(); first != side.end();) {
    float bound = 0;
    auto last = first;
    for (; last != side.end() && last->id == first->id; ++last) bound += last->bound;
    const float limit = kMaxUpdateBound / std::sqrt(1.f * (last - first));
    const float damping = limit / std::max(std::abs(lr) * bound, limit);
    for (; first != last; ++first) {
      add_scaled(first->result, lr * damping, first->change, block.dim);
    }
  }
}

float step(const Block& block, const BlockScratch& scratch) {
  Learner* const learners = reinterpret_cast<Learner*>(scratch.memory);
  float* const changes = reinterpret_cast<float*>(learners + count_rows(block));
  std::fill_n(changes, count_rows(block) * block.dim, 0.f);
  int64_t used = 0;
  const auto start = [&](const BlockRows& rows, int32_t count) {
    for (int32_t i = 0; i < count; ++i, ++used) {
      const float* const values = rows.values[i];
      learners[used] = {rows.ids[i],
                        values,
                        rows.results[i],
                        changes + used * block.dim,
                        dot(values, values, block.dim),
                        0};
    }
    return learners + used - count;
  };
  Learner* const inputs = start(block.input_rows, block.inputs);
  Learner* const targets = start(block.target_rows, block.inputs + 2 * block.reach);
  Learner* const negatives = start(block.negative_rows, block.negatives);

  float loss = 0;
  for (int32_t p = 0; p < block.inputs; ++p) {
    const Band& band = block.bands[p];
    for (int32_t t = band.begin; t < band.end; ++t) {
      if (t != band.own) loss += learn_pair(block, inputs[p], targets[t], 1, 1);
    }
    for (int32_t n = 0; n < block.negatives; ++n) {
      loss += learn_pair(block, inputs[p], negatives[n], -1, band.weight);
    }
    if (block.overlaps) inputs[p].bound *= block.overlaps[p];
    if (block.replaces_inputs) std::fill_n(inputs[p].result, block.dim, 0.f);
  }
  apply_changes(block, {inputs, targets}, block.lr * block.lr_balance);
  apply_changes(block, {targets, learners + used}, block.lr / block.lr_balance);
  return loss;
}

void sum_bands(const BandSums& job) {
  for (int32_t number = 0; number < job.band_count; ++number) {
    const Band& band = job.bands[number];
    if (!job.adds) std::fill_n(job.results[number], job.dim, 0.f);
    for (int32_t row = band.begin; row < band.end; ++row) {
      if (row != band.own) add_scaled(job.results[number], band.weight, job.rows[row], job.dim);
    }
  }
}

}  // namespace

const BlockBackend backend{"plain", /*lanes=*/1, scratch_bytes, step, sum_bands};

}  // namespace hogbatch::plain
