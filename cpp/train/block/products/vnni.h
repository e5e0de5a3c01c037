// AVX-512 VNNI: one instruction adds four products to each of 16 lanes.
#pragma once

#include "train/block/products/in_registers.h"
#include "train/block/products/vnni_instructions.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

using Products = InRegisters<Vnni>;

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
