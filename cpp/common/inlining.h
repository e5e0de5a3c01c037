// Arrays of vectors stay in registers only if every loop over them is unrolled and inlined.
// With sanitizers, that would take too long to compile.
#pragma once

#if defined(__SANITIZE_ADDRESS__)
#define UNROLL
#define INLINE
#define FLATTEN
#else
#define UNROLL _Pragma("GCC unroll 32")
#define INLINE __attribute__((always_inline))
#define FLATTEN __attribute__((flatten, noinline))
#endif
