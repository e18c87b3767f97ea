// The kernels for x86 with AVX-512, with or without VNNI.
#include "plan.h"
#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,avx512f,avx512bw,avx512vl"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,avx512f,avx512bw,avx512vl")
#endif
#define SWATH_HAS_AVX2
#define SWATH_HAS_AVX512

namespace swath {
namespace {
#include "arithmetic/vectors.h"
#include "layers/kernels.h"
#include "arithmetic/byte_product.h"
#include "arithmetic/word_product.h"

// The two sets differ in these instructions alone. As assembly they need no target of their own.
template <bool kVnni>
struct Dot {
  using Vector = Sums;
  static SWATH_INLINE Sums add(Sums sum, Sums a, Sums b) {
    if constexpr (kVnni) asm volatile("vpdpwssd %1, %2, %0" : "+v"(sum) : "v"(a), "v"(b));
    else  // given the choice of a scratch register, compilers move the sums about
      asm("vpmaddwd %1, %2, %%zmm31\n vpaddd %%zmm31, %0, %0" : "+v"(sum) : "v"(a), "v"(b) : "xmm31");
    return sum;
  }
};

#include "arithmetic/paired_product.h"

// Weights stay within 64, so without VNNI the 16-bit sums of two products cannot saturate.
template <bool kVnni>
struct ByteDot {
  using Vector = Sums;
  static constexpr int kLargest = kVnni ? 127 : 64;
  static SWATH_INLINE Sums add(Sums sum, Sums a, Sums b) {
    if constexpr (kVnni) asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
    else
      asm("vpmaddubsw %2, %1, %%zmm31\n vpmaddwd %3, %%zmm31, %%zmm31\n vpaddd %%zmm31, %0, %0"
          : "+v"(sum)
          : "v"(a), "v"(b), "v"(Sums{} + 0x10001)
          : "xmm31");
    return sum;
  }
};

template <bool kVnni>
int64_t spin_int8(int64_t turns) {
  Sums sum[12] = {}, product;
  for (int64_t turn = 0; turn < turns; ++turn) SWATH_UNROLL
  for (Sums& each : sum)
    if constexpr (kVnni) asm volatile("vpdpbusd %1, %1, %0" : "+v"(each) : "v"(Sums{} + 1));
    else
      asm volatile("vpmaddubsw %2, %2, %1\n vpmaddwd %1, %2, %1\n vpaddd %1, %0, %0"
                   : "+v"(each), "=&v"(product)
                   : "v"(Sums{} + 1));
  return turns * 12 * 64;
}

template <bool kVnni>
constexpr Isa avx512(const char* name) {
  return isa_of<ByteProduct<ByteDot<kVnni>, 8, 4>, WordProduct<Dot<kVnni>, 8, 4>>(name, spin_int8<kVnni>);
}
}  // namespace

const Isa kAvx512 = avx512<false>("avx512"), kAvx512Vnni = avx512<true>("avx512-vnni");
// Pairing needs more instructions, so it loses while another thread shares the core.
const Isa kAvx512Paired = isa_of<ByteProduct<ByteDot<true>, 8, 4>, PartlyPaired, WordProduct<Dot<true>, 8, 4>>(
    "avx512-vnni-paired", spin_int8<true>);
}  // namespace swath

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
