// The kernel for x86-64 processors with AVX2. Only this file uses those instructions.
#include "plan.h"

#if defined(__x86_64__)
#include <immintrin.h>

#include <algorithm>
#include <cmath>
#include <limits>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#include "distances.h"
#include "kernel.h"
#include "plain.h"

namespace swath {
namespace {

struct Lanes : PlainLanes<8> {
  static Floats widen(const float* from) { return load<Floats>(from); }
  static Floats widen(const uint8_t* from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<int64_t>(from))));
  }
  static Floats widen(const int8_t* from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(load<int64_t>(from))));
  }
  static Floats widen(const uint16_t* from) { return _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(load<__m128i>(from))); }
  static Floats widen(const int16_t* from) { return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(load<__m128i>(from))); }
  static Floats max(Floats a, Floats b) { return _mm256_max_ps(a, b); }
  static Floats min(Floats a, Floats b) { return _mm256_min_ps(a, b); }

  static void store_low_bytes(uint8_t* to, Ints value) {
    const __m256i halves = _mm256_shuffle_epi8(__m256i(value), _mm256_set1_epi32(0x0c080400));
    const __m128i bytes = _mm_unpacklo_epi32(_mm256_castsi256_si128(halves), _mm256_extracti128_si256(halves, 1));
    store(to, _mm_cvtsi128_si64(bytes));
  }
};

struct Counted : Lanes {
  static constexpr int kPixels = 32;
  using Words = Vector<uint16_t, 16>;
  using Bytes = Vector<uint8_t, 32>;

  static Words beyond(Words a, Words b) { return Words(_mm256_subs_epu16(__m256i(a), __m256i(b))); }

  template <typename Encode>
  static Bytes bytes(Words counts, Words more, Encode encode, bool is_signed) {
    auto rounded = [&](__m256i value) { return _mm256_cvtps_epi32(encode(_mm256_cvtepi32_ps(value))); };
    auto words = [&](__m256i value) {
      const __m256i zero = _mm256_setzero_si256();
      return _mm256_packs_epi32(rounded(_mm256_unpacklo_epi16(value, zero)),
                                rounded(_mm256_unpackhi_epi16(value, zero)));
    };
    const __m256i low = words(__m256i(counts)), high = words(__m256i(more));
    return Bytes(is_signed ? _mm256_packs_epi16(low, high) : _mm256_packus_epi16(low, high));
  }

  static void zip(Bytes a, Bytes b, Bytes* out) {
    out[0] = Bytes(_mm256_unpacklo_epi8(__m256i(a), __m256i(b)));
    out[1] = Bytes(_mm256_unpackhi_epi8(__m256i(a), __m256i(b)));
  }

  static void store_pieces(uint8_t* to, int64_t stride, Bytes bytes) {
    store(to, _mm256_castsi256_si128(__m256i(bytes)));
    store(to + stride, _mm256_extracti128_si256(__m256i(bytes), 1));
  }
};

void distances_wide(const Distances& plan, const DistanceJob& job) { distances<Lanes>(plan, job); }

void ingest_wide(const Plan& plan, const Job& job) {
  if (!ingest_plain<Counted>(plan, job)) ingest<Lanes>(plan, job);
}

}  // namespace
}  // namespace swath

#if defined(__clang__)
#pragma clang attribute pop
#endif

void swath::ingest_avx2(const Plan& plan, const Job& job) { ingest_wide(plan, job); }
void swath::distances_avx2(const Distances& plan, const DistanceJob& job) { distances_wide(plan, job); }
#endif
