// The kernel for x86-64 processors with AVX2. Only this file uses those instructions.
#include "plan.h"

#if defined(__x86_64__)
#include <immintrin.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#include "kernel.h"

namespace swath {
namespace {

struct Lanes : PlainLanes<8> {
  static Floats widen(const float* from) { return load<Floats>(from); }
  static Floats widen(const uint8_t* from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<int64_t>(from))));
  }
  static Floats widen(const uint16_t* from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(load<__m128i>(from)));
  }
  static Floats widen(const int16_t* from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(load<__m128i>(from)));
  }
  static Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
  static Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }

  static void store_low_bytes(uint8_t* to, Ints value) {
    const __m256i halves = _mm256_shuffle_epi8(__m256i(value), _mm256_set1_epi32(0x0c080400));
    const __m128i bytes =
        _mm_unpacklo_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
    store(to, _mm_cvtsi128_si64(bytes));
  }
};

void ingest_wide(const Plan& plan, const Job& job) { ingest<Lanes>(plan, job); }

}  // namespace
}  // namespace swath

#if defined(__clang__)
#pragma clang attribute pop
#endif

void swath::ingest_avx2(const Plan& plan, const Job& job) { ingest_wide(plan, job); }
#endif
