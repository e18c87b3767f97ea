// plain.h's kernel for x86-64 processors with AVX-512. Only this file uses those instructions.
#include "plan.h"

#if defined(__x86_64__)
#include <immintrin.h>

#include <algorithm>
#include <cmath>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512bw"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512bw")
#endif

#include "plain.h"

namespace swath {
namespace {

// The masks are full. The forms without one make GCC 12 warn of its own headers.
struct Counted {
  static constexpr int kPixels = 64;
  using Floats = Vector<float, 16>;
  using Words = Vector<uint16_t, 32>;
  using Bytes = Vector<uint8_t, 64>;

  static Floats max(Floats a, Floats b) { return _mm512_maskz_max_ps(0xFFFF, a, b); }
  static Floats min(Floats a, Floats b) { return _mm512_maskz_min_ps(0xFFFF, a, b); }
  static Words beyond(Words a, Words b) { return Words(_mm512_subs_epu16(__m512i(a), __m512i(b))); }

  template <typename Encode>
  static Bytes bytes(Words counts, Words more, Encode encode, bool is_signed) {
    auto rounded = [&](__m512i value) {
      return _mm512_maskz_cvtps_epi32(0xFFFF, encode(_mm512_maskz_cvtepi32_ps(0xFFFF, value)));
    };
    auto words = [&](__m512i value) {
      const __m512i zero = _mm512_setzero_si512();
      return _mm512_packs_epi32(rounded(_mm512_unpacklo_epi16(value, zero)),
                                rounded(_mm512_unpackhi_epi16(value, zero)));
    };
    const __m512i low = words(__m512i(counts)), high = words(__m512i(more));
    return Bytes(is_signed ? _mm512_packs_epi16(low, high) : _mm512_packus_epi16(low, high));
  }

  static void zip(Bytes a, Bytes b, Bytes* out) {
    out[0] = Bytes(_mm512_unpacklo_epi8(__m512i(a), __m512i(b)));
    out[1] = Bytes(_mm512_unpackhi_epi8(__m512i(a), __m512i(b)));
  }

  static void store_pieces(uint8_t* to, int64_t stride, Bytes bytes) {
    store(to, _mm512_maskz_extracti32x4_epi32(0xF, __m512i(bytes), 0));
    store(to + stride, _mm512_maskz_extracti32x4_epi32(0xF, __m512i(bytes), 1));
    store(to + 2 * stride, _mm512_maskz_extracti32x4_epi32(0xF, __m512i(bytes), 2));
    store(to + 3 * stride, _mm512_maskz_extracti32x4_epi32(0xF, __m512i(bytes), 3));
  }
};

bool ingest_widest(const Plan& plan, const Job& job) { return ingest_plain<Counted>(plan, job); }

}  // namespace
}  // namespace swath

#if defined(__clang__)
#pragma clang attribute pop
#endif

bool swath::ingest_avx512(const Plan& plan, const Job& job) { return ingest_widest(plan, job); }
#endif
