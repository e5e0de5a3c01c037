// The block step: what a back end is given, and what it offers.
//
//   A = the block's inputs                       P x D
//   T = w_out[the words around and among them]   (P + 2 reach) x D
//   N = w_out[negatives]                         K x D
//
//   Gt = band * (1 - sigmoid(A @ T.T))           band: 1 where word2vec would pair the two words
//   Gn = -weight * sigmoid(A @ N.T)              weight: the input's pairs * negative / K
//
//   A += lr * damping * (Gt @ T + Gn @ N)
//   T += lr * damping * Gt.T @ A
//   N += lr * damping * Gn.T @ A
//
// All products see the rows as they were, and a row that is named twice receives both updates.
// plain.cpp and block_step in hogbatch_torch/_reference.py define the result. This header holds
// plain data only: see Note [One kernel, many instruction sets].
#pragma once

#include <cstdint>

namespace hogbatch {

// A row's length must be a multiple of this.
constexpr int32_t kFloatsPerLine = 16;

// Note [Damping]
// A row's update is the sum of many gradients that were all taken at one point. Taken in turn, each
// would have seen the others' effect, and shrunk. So the sum can overshoot, and then grows with
// every block. Its update bound, lr * occurrences * sum(|G| * |other row|^2), bounds how far its
// scores move if all those rows point one way. An update is scaled down until its bound is at most
// this. Text at the usual rates seldom comes near it.
constexpr float kMaxUpdateBound = 8;

// The step sets result = base + update. All three are the row itself, unless it is frozen or
// composed of other rows.
struct BlockRow {
  const float* values;
  const float* base;
  float* result;
  const float* upcoming;  // a row that the next block needs, to prefetch
  float occurrences;      // how many updates like this one reach the row in this block
};

// The targets of one input: [begin, end), less `own`. Input p stands at target p + reach.
struct Band {
  int32_t begin;
  int32_t end;
  int32_t own;   // -1 if there is none to leave out
  float weight;  // of each negative
};

struct BlockShape {
  int32_t inputs;
  int32_t reach;  // no band goes further from its input
  int32_t negatives;
  int32_t dim;
};

struct Block : BlockShape {
  const BlockRow* input_rows;
  const BlockRow* target_rows;  // inputs + 2 * reach
  const BlockRow* negative_rows;
  const Band* bands;
  float lr;
  bool wants_loss;
};

// Memory for blocks up to the size of `room`. It is 64-byte aligned, and starts as zeros.
struct BlockScratch {
  BlockShape room;
  char* memory;
};

// result = base + scale * sum(rows). It composes an input, and hands its update on.
struct RowSum {
  const float* const* rows;
  int32_t count;
  float scale;
  const float* base;
  float* result;
  const float* upcoming;
  int32_t dim;
};

struct BlockBackend {
  const char* name;
  int64_t (*scratch_bytes)(const BlockShape& room);
  // Returns the weighted sum of the loss, if it is wanted.
  float (*step)(const Block&, const BlockScratch&);
  void (*sum_rows)(const RowSum&);
};

// clang-format off
namespace plain { extern const BlockBackend backend; }
namespace avx2 { extern const BlockBackend backend; }
namespace vnni { extern const BlockBackend backend; }
namespace amx { extern const BlockBackend backend; }
namespace neon { extern const BlockBackend backend; }
// clang-format on

}  // namespace hogbatch
