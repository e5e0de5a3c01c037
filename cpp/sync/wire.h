// How a row of changes is sent between ranks.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <vector>

#include "common/checks.h"

namespace hogbatch {

// 32 bits are float32, and 16 are bfloat16. With 8 or 4, a row is a bfloat16 scale and then signed
// integers. With 4, a byte has one of the row's first half and one of its second.
class Wire {
 public:
  Wire(int64_t dim, int64_t bits) : values_(dim + dim % 2), bits_(bits) {
    TORCH_CHECK(bits == 4 || bits == 8 || bits == 16 || bits == 32,
                "bits must be 4, 8, 16 or 32, got ", bits);
  }

  int64_t row_bytes() const { return values_ * bits_ / 8 + (bits_ <= 8 ? sizeof(uint16_t) : 0); }
  // Rows of floats must come from here, since an odd one is padded.
  std::vector<float> zero_row() const { return std::vector<float>(values_); }

  void quantize(const float* __restrict row, uint8_t* __restrict out) const {
    const int64_t values = values_, half = values_ / 2;
    if (bits_ == 32) {
      std::memcpy(out, row, row_bytes());
    } else if (bits_ == 16) {
      for (int64_t d = 0; d < values; ++d) put(out, d, to_bfloat16(row[d]));
    } else {
      const uint16_t scale = to_bfloat16(scale_for(row));
      put(out, 0, scale);
      out += sizeof scale;
      // In a float of this size the last bit is worth 1, so the addition rounds.
      const auto rounded = [inverse = 1 / from_bfloat16(scale)](float value) {
        return std::bit_cast<uint32_t>(value * inverse + 0x1.8p23f);
      };
      if (bits_ == 8) {
        for (int64_t d = 0; d < values; ++d) out[d] = rounded(row[d]);
      } else {
        for (int64_t d = 0; d < half; ++d) {
          out[d] = (rounded(row[d]) & 15) | rounded(row[half + d]) << 4;
        }
      }
    }
  }

  // row += factor * (what `in` holds)
  void add_dequantized(const uint8_t* __restrict in, float factor, float* __restrict row) const {
    const int64_t values = values_, half = values_ / 2;
    if (bits_ == 32) {
      for (int64_t d = 0; d < values; ++d) row[d] += factor * get<float>(in, d);
    } else if (bits_ == 16) {
      for (int64_t d = 0; d < values; ++d) row[d] += factor * from_bfloat16(get<uint16_t>(in, d));
    } else {
      const float scale = factor * from_bfloat16(get<uint16_t>(in, 0));
      in += sizeof(uint16_t);
      if (bits_ == 8) {
        for (int64_t d = 0; d < values; ++d) row[d] += scale * static_cast<int8_t>(in[d]);
      } else {
        for (int64_t d = 0; d < half; ++d) row[d] += scale * (static_cast<int8_t>(in[d] << 4) >> 4);
        for (int64_t d = 0; d < half; ++d)
          row[half + d] += scale * (static_cast<int8_t>(in[d]) >> 4);
      }
    }
  }

 private:
  template <typename T>
  static T get(const uint8_t* bytes, int64_t index) {
    T value;
    std::memcpy(&value, bytes + index * sizeof(T), sizeof(T));
    return value;
  }
  static void put(uint8_t* bytes, int64_t index, uint16_t value) {
    std::memcpy(bytes + index * sizeof value, &value, sizeof value);
  }

  // Rounds to nearest. Unlike c10's conversion it has no branch for NaN, and so it vectorises.
  static uint16_t to_bfloat16(float value) {
    const uint32_t bits = std::bit_cast<uint32_t>(value);
    return (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
  }
  static float from_bfloat16(uint16_t bits) { return std::bit_cast<float>(uint32_t{bits} << 16); }

  // Magnitudes sort as their bits do, with NaN as the largest, so a NaN reaches the scale. The
  // peak must still round to 127 or 7 once the scale has been rounded too.
  float scale_for(const float* row) const {
    int32_t peak = std::bit_cast<int32_t>(1e-20f);
    for (int64_t d = 0; d < values_; ++d) {
      peak = std::max(peak, std::bit_cast<int32_t>(row[d]) & INT32_MAX);
    }
    return std::bit_cast<float>(peak) / (bits_ == 8 ? 126.5f : 7.4f);
  }

  int64_t values_;
  int64_t bits_;
};

}  // namespace hogbatch
