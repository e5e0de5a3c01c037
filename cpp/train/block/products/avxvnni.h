// AVX-VNNI: the instruction of vnni.h on 8 lanes, for CPUs without AVX-512.
#pragma once

#include "train/block/products/in_registers.h"
#include "train/block/products/vnni_instructions.h"

namespace hogbatch::BLOCK_BACKEND {
namespace {

using Products = InRegisters<Vnni>;

}  // namespace
}  // namespace hogbatch::BLOCK_BACKEND
