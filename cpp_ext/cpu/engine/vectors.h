// Vector types, and the few conversions that compilers do not do well from generic code.
// Like the other kernel headers it is included once per instruction set, in an unnamed namespace.

typedef uint8_t u8x16 __attribute__((vector_size(16)));
typedef int16_t i16x16 __attribute__((vector_size(32)));
typedef int32_t i32x8 __attribute__((vector_size(32)));
typedef uint32_t u32x8 __attribute__((vector_size(32)));  // sums wrap on purpose
typedef float f32x8 __attribute__((vector_size(32)));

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

SWATH_INLINE f32x8 to_float(const i32x8& value) { return __builtin_convertvector(value, f32x8); }

#ifdef SWATH_HAS_AVX2

SWATH_INLINE i16x16 load_16_bytes(const uint8_t* from) {
  return i16x16(_mm256_cvtepu8_epi16(load<__m128i>(from)));
}

SWATH_INLINE i32x8 load_8_bytes(const uint8_t* from) {
  return i32x8(_mm256_cvtepu8_epi32(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(from))));
}

// Round half to even, add the zero point and saturate to floor..255.
SWATH_INLINE u8x16 quantise(const f32x8& low, const f32x8& high, int16_t zero, const u8x16& floor) {
  __m256i words = _mm256_packs_epi32(_mm256_cvtps_epi32(low), _mm256_cvtps_epi32(high));
  words = _mm256_adds_epi16(words, _mm256_set1_epi16(zero));
  __m128i bytes = _mm_packus_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
  return u8x16(_mm_max_epu8(_mm_shuffle_epi32(bytes, 0xD8), __m128i(floor)));
}

#else

SWATH_INLINE i16x16 load_16_bytes(const uint8_t* from) {
  return __builtin_convertvector(load<u8x16>(from), i16x16);
}

SWATH_INLINE i32x8 load_8_bytes(const uint8_t* from) {
  return i32x8{from[0], from[1], from[2], from[3], from[4], from[5], from[6], from[7]};
}

SWATH_INLINE u8x16 quantise(const f32x8& low, const f32x8& high, int16_t zero, const u8x16& floor) {
  u8x16 bytes;
  for (int i = 0; i < 16; ++i) {
    const float value = std::nearbyint(i < 8 ? low[i] : high[i - 8]) + zero;
    bytes[i] = uint8_t(std::min(std::max(value, float(floor[i])), 255.0f));
  }
  return bytes;
}

#endif

// Calls visit(row, column, count) for each run of items [begin, end) that lies in one row.
template <class Visit>
SWATH_INLINE void for_each_run(int begin, int end, int width, Visit visit) {
  for (int row = begin / width, column = begin % width; begin < end; ++row, column = 0) {
    const int count = std::min(end - begin, width - column);
    visit(row, column, count);
    begin += count;
  }
}
