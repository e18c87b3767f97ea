// Vector types, and the few conversions that compilers do not do well from generic code.
// Like the other kernel headers it is included once per instruction set, in an unnamed namespace.

#if defined(SWATH_HAS_AVX512)
constexpr int kLanes = 16;
#elif defined(SWATH_HAS_NEON)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 8;
#endif
constexpr int kParts = kPanel / kLanes;  // vectors of 32-bit values in a panel

typedef uint8_t u8x16 __attribute__((vector_size(16)));
typedef uint8_t Bytes __attribute__((vector_size(4 * kLanes)));
typedef int16_t i16x16 __attribute__((vector_size(32)));
typedef int16_t Words __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Sums __attribute__((vector_size(4 * kLanes)));  // they wrap on purpose
typedef float Floats __attribute__((vector_size(4 * kLanes)));

#define SWATH_INLINE inline __attribute__((always_inline))
#define SWATH_UNROLL _Pragma("GCC unroll 16")

template <class V>
SWATH_INLINE V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
SWATH_INLINE void store(void* to, const V& value) {
  std::memcpy(to, &value, sizeof value);
}

SWATH_INLINE Floats to_float(const Ints& value) { return __builtin_convertvector(value, Floats); }

template <class V>
SWATH_INLINE V larger(const V& a, const V& b) {
  return a > b ? a : b;
}

template <class V>
SWATH_INLINE V smaller(const V& a, const V& b) {
  return a < b ? a : b;
}

// exp(x) = 2^n * 2^f with |f| <= 1/2, and 2^f from its Taylor series: good to 2e-7.
SWATH_INLINE Floats exponential(const Floats& x) {
  const Floats power = larger(smaller(x * 1.44269504f, Floats{} + 100.0f), Floats{} - 100.0f);
  const Ints whole = __builtin_convertvector(power + 127.5f, Ints);
  const Floats f = (power - to_float(whole - 127)) * 0.693147181f;
  Floats series = Floats{} + 1.0f;
  SWATH_UNROLL
  for (int term = 6; term > 0; --term) series = series * f * (1.0f / term) + 1.0f;
  return series * Floats(whole << 23);
}

SWATH_INLINE Floats sigmoid(const Floats& x) { return 1.0f / (1.0f + exponential(-x)); }

// Of widened bytes and weights. On x86 the 16-bit instruction is the faster.
SWATH_INLINE Ints byte_product(const Ints& values, const Ints& weights) {
#if defined(SWATH_HAS_AVX512)
  return Ints(_mm512_madd_epi16(__m512i(values), __m512i(weights)));
#elif defined(SWATH_HAS_AVX2)
  return Ints(_mm256_madd_epi16(__m256i(values), __m256i(weights)));
#else
  return values * weights;
#endif
}

// Loads as many bytes as V has lanes.
template <class V>
V widen(const uint8_t* from);

// `quantise` takes a panel. It rounds half to even, adds the zero point and saturates to floor..255.

#ifdef SWATH_HAS_AVX2

template <>
SWATH_INLINE i16x16 widen(const uint8_t* from) {
  return i16x16(_mm256_cvtepu8_epi16(load<__m128i>(from)));
}

#else

template <>
SWATH_INLINE i16x16 widen(const uint8_t* from) {
  return __builtin_convertvector(load<u8x16>(from), i16x16);
}

#endif

#if defined(SWATH_HAS_AVX512)

template <>
SWATH_INLINE Words widen(const uint8_t* from) {
  return Words(_mm512_cvtepu8_epi16(load<__m256i>(from)));
}

template <>
SWATH_INLINE Ints widen(const uint8_t* from) {
  return Ints(_mm512_maskz_cvtepu8_epi32(0xFFFF, load<__m128i>(from)));
}

SWATH_INLINE u8x16 quantise(const Floats* panel, int zero_point, int floor) {
  const Ints stored = Ints(_mm512_maskz_cvtps_epi32(0xFFFF, panel[0])) + zero_point;
  return u8x16(_mm512_maskz_cvtusepi32_epi8(0xFFFF, __m512i(stored > floor ? stored : Ints{} + floor)));
}

#elif defined(SWATH_HAS_AVX2)

template <>
SWATH_INLINE Ints widen(const uint8_t* from) {
  return Ints(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from))));
}

SWATH_INLINE u8x16 quantise(const Floats* panel, int zero_point, int floor) {
  __m256i words = _mm256_packs_epi32(_mm256_cvtps_epi32(panel[0]), _mm256_cvtps_epi32(panel[1]));
  words = _mm256_adds_epi16(words, _mm256_set1_epi16(int16_t(zero_point)));
  __m128i bytes = _mm_packus_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
  return u8x16(_mm_max_epu8(_mm_shuffle_epi32(bytes, 0xD8), _mm_set1_epi8(char(floor))));
}

#elif defined(SWATH_HAS_NEON)

template <>
SWATH_INLINE Words widen(const uint8_t* from) {
  return Words(vmovl_u8(vld1_u8(from)));
}

template <>
SWATH_INLINE Ints widen(const uint8_t* from) {
  const Sums word = {load<uint32_t>(from)}, spread = {0xFFFFFF00, 0xFFFFFF01, 0xFFFFFF02, 0xFFFFFF03};
  return Ints(vqtbl1q_u8(uint8x16_t(word), uint8x16_t(spread)));
}

SWATH_INLINE u8x16 quantise(const Floats* panel, int zero_point, int floor) {
  auto words = [zero_point](Floats low, Floats high) {
    return vqaddq_s16(vqmovn_high_s32(vqmovn_s32(vcvtnq_s32_f32(low)), vcvtnq_s32_f32(high)),
                      vdupq_n_s16(int16_t(zero_point)));
  };
  const uint8x16_t bytes = vqmovun_high_s16(vqmovun_s16(words(panel[0], panel[1])), words(panel[2], panel[3]));
  return vmaxq_u8(bytes, vdupq_n_u8(uint8_t(floor)));
}

#else

template <>
SWATH_INLINE Ints widen(const uint8_t* from) {
  return Ints{from[0], from[1], from[2], from[3], from[4], from[5], from[6], from[7]};
}

SWATH_INLINE u8x16 quantise(const Floats* panel, int zero_point, int floor) {
  u8x16 bytes;
  for (int i = 0; i < kPanel; ++i) {
    const float value = std::nearbyint(panel[i / kLanes][i % kLanes]) + zero_point;
    bytes[i] = uint8_t(std::min(std::max(value, float(floor)), 255.0f));
  }
  return bytes;
}

#endif

// x * y + z with one rounding.
SWATH_INLINE Floats fused(const Floats& x, const Floats& y, const Floats& z) {
#if defined(SWATH_HAS_AVX512)
  return _mm512_fmadd_ps(x, y, z);
#elif defined(SWATH_HAS_AVX2)
  return _mm256_fmadd_ps(x, y, z);
#elif defined(SWATH_HAS_NEON)
  return vfmaq_f32(z, x, y);
#else
  Floats result;
  for (int lane = 0; lane < kLanes; ++lane) result[lane] = std::fma(x[lane], y[lane], z[lane]);
  return result;
#endif
}

// Calls visit(row, column, count) for each run of items [begin, end) that lies in one row.
template <class Visit>
SWATH_INLINE void for_each_run(int begin, int end, int width, Visit visit) {
  for (int row = begin / width, column = begin % width; begin < end; ++row, column = 0) {
    const int count = std::min(end - begin, width - column);
    visit(row, column, count);
    begin += count;
  }
}
