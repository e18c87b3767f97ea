// The kernels for x86 with AVX-512 VNNI.
#include "plan.h"
#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,avx512f,avx512bw,avx512vl,avx512vnni"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,avx512f,avx512bw,avx512vl,avx512vnni")
#endif
#define SWATH_HAS_AVX2

namespace swath {
namespace {
#include "vectors.h"
#include "direct.h"
#include "kernels.h"

struct Dot {
  typedef uint32_t Vector __attribute__((vector_size(64)));
  static SWATH_INLINE Vector add(Vector sum, Vector a, Vector b) {
    return Vector(_mm512_dpwssd_epi32(__m512i(sum), __m512i(b), __m512i(a)));
  }
};

int64_t spin_int8(int64_t turns) {
  Dot::Vector sum[12] = {};
  for (int64_t turn = 0; turn < turns; ++turn)
    SWATH_UNROLL for (Dot::Vector& each : sum) asm volatile("vpdpbusd %1, %1, %0" : "+v"(each) : "v"(Dot::Vector{} + 1));
  return turns * 12 * 64;
}
}  // namespace

const Isa kAvx512Vnni = {"avx512-vnni", run_items<Direct<Dot, 8>>, spin_int8};
}  // namespace swath

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
