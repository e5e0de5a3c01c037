// The VNNI and AMX instructions that the back ends use, in software, after Intel's manual. They
// abort wherever the CPU would fault.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <cstring>

#define SOFTWARE_INSTRUCTIONS

inline int32_t four_products(const void* unsigned_bytes, const void* signed_bytes) {
  int32_t sum = 0;
  for (int i = 0; i < 4; ++i) {
    sum += static_cast<const uint8_t*>(unsigned_bytes)[i] *
           static_cast<const int8_t*>(signed_bytes)[i];
  }
  return sum;
}

template <typename Ints, typename Quads>
Ints software_vpdpbusd(Ints sums, Quads left, Quads right) {
  for (unsigned lane = 0; lane < sizeof sums / sizeof sums[0]; ++lane) {
    const uint32_t unsigned_bytes = left[lane], signed_bytes = right[lane];
    sums[lane] += four_products(&unsigned_bytes, &signed_bytes);
  }
  return sums;
}

struct SoftwareTile {
  int rows = 0;
  int bytes = 0;
  alignas(4) uint8_t data[16][64] = {};
};

inline SoftwareTile software_tiles[8];

inline void fault_unless(bool condition) {
  if (!condition) std::abort();
}

inline SoftwareTile& configured_tile(int number) {
  fault_unless(software_tiles[number].rows > 0 && software_tiles[number].bytes % 4 == 0);
  return software_tiles[number];
}

inline void _tile_loadconfig(const void* address) {
  const auto* config = static_cast<const uint8_t*>(address);
  fault_unless(config[0] == 1);
  for (int i = 1; i < 16; ++i) fault_unless(config[i] == 0);
  for (int number = 0; number < 16; ++number) {
    const int bytes = config[16 + 2 * number] + 256 * config[17 + 2 * number];
    const int rows = config[48 + number];
    fault_unless(rows <= 16 && bytes <= 64 && (rows == 0) == (bytes == 0));
    fault_unless(number < 8 || rows == 0);
    if (number < 8) software_tiles[number] = {rows, bytes};
  }
}

inline void _tile_release() {
  for (SoftwareTile& tile : software_tiles) tile = {};
}

inline void _tile_zero(int number) {
  std::memset(configured_tile(number).data, 0, sizeof(SoftwareTile::data));
}

inline void _tile_loadd(int number, const void* base, int64_t stride) {
  SoftwareTile& tile = configured_tile(number);
  for (int row = 0; row < tile.rows; ++row) {
    std::memcpy(tile.data[row], static_cast<const char*>(base) + row * stride, tile.bytes);
  }
}

inline void _tile_stored(int number, void* base, int64_t stride) {
  const SoftwareTile& tile = configured_tile(number);
  for (int row = 0; row < tile.rows; ++row) {
    std::memcpy(static_cast<char*>(base) + row * stride, tile.data[row], tile.bytes);
  }
}

inline void _tile_dpbusd(int sums, int left, int right) {
  fault_unless(sums != left && sums != right && left != right);
  SoftwareTile &c = configured_tile(sums), &a = configured_tile(left), &b = configured_tile(right);
  fault_unless(c.rows == a.rows && c.bytes == b.bytes && a.bytes / 4 == b.rows);
  for (int m = 0; m < c.rows; ++m) {
    for (int n = 0; n < c.bytes; n += 4) {
      int32_t sum;
      std::memcpy(&sum, &c.data[m][n], 4);
      for (int k = 0; k < b.rows; ++k) sum += four_products(&a.data[m][4 * k], &b.data[k][n]);
      std::memcpy(&c.data[m][n], &sum, 4);
    }
  }
}
