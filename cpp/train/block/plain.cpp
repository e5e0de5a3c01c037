// The block step in float32, as plainly as it can be written. block.h has the legend.
#include <algorithm>
#include <cmath>
#include <cstring>

#include "train/block/block.h"

namespace hogbatch::plain {
namespace {

// A row as it was before the step, and what the step has gathered for it.
struct Learner {
  const BlockRow* row;
  float* change;
  float square;
  float bound;
};

float dot(const float* a, const float* b, int32_t dim) {
  float sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(kFloatsPerLine)
  for (int32_t d = 0; d < dim; ++d) sum += a[d] * b[d];
  return sum;
}

void add_scaled(float* result, const float* base, float factor, const float* row, int32_t dim) {
  for (int32_t d = 0; d < dim; ++d) result[d] = base[d] + factor * row[d];
}

int64_t count_rows(const BlockShape& shape) {
  return 2 * (shape.inputs + shape.reach) + shape.negatives;
}

int64_t scratch_bytes(const BlockShape& room) {
  return count_rows(room) * (sizeof(Learner) + room.dim * sizeof(float));
}

// `sign` is 1 for a target and -1 for a negative. Returns the pair's loss, if it is wanted.
float learn_pair(const Block& block, Learner& input, Learner& output, float sign, float weight) {
  const float score = sign * dot(input.row->values, output.row->values, block.dim);
  const float gradient = weight / (1 + std::exp(score));
  add_scaled(input.change, input.change, sign * gradient, output.row->values, block.dim);
  add_scaled(output.change, output.change, sign * gradient, input.row->values, block.dim);
  input.bound += gradient * output.square;
  output.bound += gradient * input.square;
  if (!block.wants_loss) return 0;
  return weight * (std::max(-score, 0.f) + std::log1p(std::exp(-std::abs(score))));
}

float step(const Block& block, const BlockScratch& scratch) {
  Learner* const learners = reinterpret_cast<Learner*>(scratch.memory);
  float* const changes = reinterpret_cast<float*>(learners + count_rows(block));
  std::fill_n(changes, count_rows(block) * block.dim, 0.f);
  int64_t used = 0;
  const auto start = [&](const BlockRow* rows, int32_t count) {
    for (const BlockRow* row = rows; row < rows + count; ++row, ++used) {
      const float square = dot(row->values, row->values, block.dim);
      learners[used] = {row, changes + used * block.dim, square, 0};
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
  }

  for (const Learner* learner = learners; learner < learners + used; ++learner) {
    const BlockRow& row = *learner->row;
    const float bound = std::abs(block.lr) * row.occurrences * learner->bound;
    const float damping = kMaxUpdateBound / std::max(bound, kMaxUpdateBound);
    add_scaled(row.result, row.base, block.lr * damping, learner->change, block.dim);
  }
  return loss;
}

void sum_rows(const RowSum& sum) {
  std::memmove(sum.result, sum.base, sum.dim * sizeof(float));
  for (int32_t i = 0; i < sum.count; ++i) {
    add_scaled(sum.result, sum.result, sum.scale, sum.rows[i], sum.dim);
  }
}

}  // namespace

const BlockBackend backend{"plain", scratch_bytes, step, sum_rows};

}  // namespace hogbatch::plain
