// The fused steps; skipgram.h has HogBatch's own. See Note [One kernel, many instruction sets].
//
//   A = w_in[contexts]                      N x D    step.in
//   B = w_out[target, negatives]            M x D    step.out
//   G = lr * (labels - sigmoid(A @ B.T))    N x M
//   A += G @ B
//   B += G.T @ A
//
// Nothing is copied out: the products read and write the matrices through row pointers. B is taken
// kTile rows at a time, and G is stored as one N x kTile block after another.
// hogbatch_torch/_reference.py has the plain version of each step.
#include "train/window/kernel.h"

#include "train/window/cbow_batch.h"
#include "train/window/composing.h"
#include "train/window/gradients.h"
#include "train/window/skipgram.h"
#include "train/window/step_memory.h"
#include "train/window/tree_step.h"

namespace hogbatch::CPU_CAPABILITY {
namespace {

// CBOW's loops over rows are short, so each turn should do as much as the registers allow.
constexpr int kStrip = 8;

// The mean of the context rows predicts the target. As in word2vec, each context row receives the
// whole of the mean's update.
FLATTEN float cbow_step(const Step& step) {
  const Scratch scratch(step, 1);
  float* mean = scratch.new_input(0);
  const float* g = scratch.g();
  const int64_t half = step.num_upcoming / 2;
  const Vec share(1.f / (step.num_in + step.more_terms));
  for_columns<kStrip>(step.dim, [&](auto columns) INLINE {
    constexpr int U = columns.count;
    Upcoming{step.upcoming, half}.prefetch(columns);
    Vec sum[U];
    UNROLL for (int u = 0; u < U; ++u) sum[u] = columns.load(step.in[0], u);
    for (int64_t n = 1; n < step.num_in; ++n) {
      UNROLL for (int u = 0; u < U; ++u) sum[u] = sum[u] + columns.load(step.in[n], u);
    }
    UNROLL for (int u = 0; u < U; ++u) columns.store(mean, u, sum[u] * share);
  });
  const float loss = gradients(step, &mean, Constant<1>());

  for_columns<kStrip>(step.dim, [&](auto columns) INLINE {
    constexpr int U = columns.count;
    Upcoming{step.upcoming + half, step.num_upcoming - half}.prefetch(columns);
    Vec delta[U], h[U];
    UNROLL for (int u = 0; u < U; ++u) delta[u] = Vec(0.f);
    for (int64_t m = 0; m < step.num_out; ++m) {
      UNROLL for (int u = 0; u < U; ++u) {
        delta[u] = fmadd(Vec(g[m]), columns.load(step.out[m], u), delta[u]);
      }
    }
    for (int64_t n = 0; n < step.num_in; ++n) {
      float* row = step.in[n];
      UNROLL for (int u = 0; u < U; ++u) columns.add(row, u, delta[u]);
    }
    UNROLL for (int u = 0; u < U; ++u) h[u] = columns.load(mean, u);
    for (int64_t m = 0; m < step.num_out; ++m) {
      float* row = step.out[m];
      const Vec weight(g[m]);
      UNROLL for (int u = 0; u < U; ++u) columns.add(row, u, weight * h[u]);
    }
  });
  return loss;
}

// The paper's Algorithm 1 for one context word: a dot product and two updates per row of B.
FLATTEN float hogwild_step(const Step& step) {
  float* const a = step.in[0];
  float* const delta = Scratch(step, 1).spare_row();
  clear(delta, step.dim);
  Vec loss(0.f);
  for (int64_t m = 0; m < step.num_out; ++m) {
    float* const b = step.out[m];
    Vec dot[4] = {0.f, 0.f, 0.f, 0.f};
    for_columns<4>(step.dim, [&](auto columns) INLINE {
      UNROLL for (int u = 0; u < columns.count; ++u) {
        dot[u] = fmadd(columns.load(a, u), columns.load(b, u), dot[u]);
      }
    });
    const Vec score(sum_lanes((dot[0] + dot[1]) + (dot[2] + dot[3]))),
        label(m < step.num_positive ? 1.f : 0.f);
    const Vec weight = (label - sigmoid(score)) * Vec(step.lr);
    if (step.wants_loss) loss = loss + pair_loss(score, label);
    for_columns<4>(step.dim, [&](auto columns) INLINE {
      for (int64_t i = m; i < step.num_upcoming; i += step.num_out) {
        columns.prefetch(step.upcoming[i]);
      }
      UNROLL for (int u = 0; u < columns.count; ++u) {
        const Vec old = columns.load(b, u);
        columns.store(delta, u, fmadd(weight, old, columns.load(delta, u)));
        columns.store(b, u, fmadd(weight, columns.load(a, u), old));
      }
    });
  }
  for_columns<1>(step.dim, [&](auto columns) INLINE { columns.add(a, 0, columns.load(delta, 0)); });
  return first_lane(loss);
}

}  // namespace

const Kernel kernel{C10_STRINGIZE(CPU_CAPABILITY),
                    hogbatch_step,
                    hogwild_step,
                    cbow_step,
                    cbow_batch,
                    tree_step,
                    compose,
                    spread};

}  // namespace hogbatch::CPU_CAPABILITY
