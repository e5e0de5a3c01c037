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

// Note [Damping]
// A row's update is the sum of many gradients that were all taken at one point. Taken in turn, each
// would have seen the others' effect, and shrunk. So the sum can overshoot, and then grows with
// every block. Its update bound, lr * sum(|G| * |other row|^2), says how far its scores move if all
// those rows point one way. An update is scaled down until its bound is within a limit.
//
// All occurrences of a row add up to one bound, and share one factor. A frequent row is a target
// and a negative in the same block, and separate factors would upset the balance of the two.
//
// This is the limit for a row that occurs once, whose partners point many ways. The more often it
// occurs, the more alike they are, so the limit falls with the square root of that number.
constexpr float kMaxUpdateBound = 8;

// The inputs, the targets or the negatives. Each array has an item for each of them.
struct BlockRows {
  const int32_t* ids;  // equal for the occurrences of one row
  const float* const* values;
  float* const* results;         // where the update is added: the row itself, unless it is frozen
  const float* const* upcoming;  // rows that the next block needs, to prefetch
};

// Some rows, each with a weight: [begin, end), less `own`.
struct Band {
  int32_t begin;
  int32_t end;
  int32_t own;  // -1 if there is none to leave out
  float weight;
};

struct BlockShape {
  int32_t inputs;
  int32_t reach;  // no band goes further from its input
  int32_t negatives;
  int32_t dim;  // a multiple of BlockBackend::lanes
};

struct Block : BlockShape {
  BlockRows input_rows;
  BlockRows target_rows;  // inputs + 2 * reach. Input p stands at target p + reach.
  BlockRows negative_rows;
  const Band* bands;  // each input's targets, and its weight for a negative
  // For inputs that are made of several rows, how many inputs' updates reach those. Otherwise null.
  const float* overlaps;
  float lr;
  bool replaces_inputs;  // by their updates, which are then not added to anything
  bool wants_loss;
  float lr_balance = 1;  // the inputs' rate is lr times this, and the outputs' lr over this
};

// Memory for blocks up to the size of `room`. It is 64-byte aligned, and starts as zeros.
struct BlockScratch {
  BlockShape room;
  char* memory;
};

// For each band, its weight times the sum of its rows. CBOW makes its inputs so, and hands their
// updates on. Bands overlap, so each is taken as a difference of running sums.
struct BandSums {
  const float* const* rows;
  int32_t row_count;
  const Band* bands;
  float* const* results;
  int32_t band_count;
  bool adds;       // to the results, or else replaces them
  float* running;  // room for row_count + 1 rows
  int32_t dim;
};

struct BlockBackend {
  const char* name;
  int32_t lanes;  // floats in a vector
  int64_t (*scratch_bytes)(const BlockShape& room);
  // Returns the weighted sum of the loss, if it is wanted.
  float (*step)(const Block&, const BlockScratch&);
  void (*sum_bands)(const BandSums&);
};

// clang-format off
namespace plain { extern const BlockBackend backend; }
namespace avx2 { extern const BlockBackend backend; }
namespace avxvnni { extern const BlockBackend backend; }
namespace vnni { extern const BlockBackend backend; }
namespace amx { extern const BlockBackend backend; }
namespace neon { extern const BlockBackend backend; }
// clang-format on

}  // namespace hogbatch
