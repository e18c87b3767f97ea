// Moves of bytes and words between a vector's lanes.

// Within each 16 bytes, alternates the kSize-byte values of a's and b's lower halves, or upper ones.
template <int kSize, bool kUpper>
SWATH_INLINE Bytes interleave(const Bytes& a, const Bytes& b) {
#if defined(SWATH_HAS_AVX2)
  Bytes result;
  constexpr int kWhich = 2 * kSize + kUpper;
#define SWATH_UNPACK(which, name) \
  if constexpr (kWhich == which) asm(name " %2, %1, %0" : "=v"(result) : "v"(a), "v"(b))
  SWATH_UNPACK(2, "vpunpcklbw");
  SWATH_UNPACK(3, "vpunpckhbw");
  SWATH_UNPACK(4, "vpunpcklwd");
  SWATH_UNPACK(5, "vpunpckhwd");
  SWATH_UNPACK(8, "vpunpckldq");
  SWATH_UNPACK(9, "vpunpckhdq");
#undef SWATH_UNPACK
  return result;
#else
  uint8_t from[2][sizeof(Bytes)], to[sizeof(Bytes)];
  store(from[0], a), store(from[1], b);
  for (size_t i = 0; i < sizeof(Bytes); i += kSize)
    std::memcpy(to + i, from[i / kSize % 2] + i / 16 * 16 + 8 * kUpper + i % 16 / (2 * kSize) * kSize, kSize);
  return load<Bytes>(to);
#endif
}

// Within each 16 bytes, transposes the 4 x 4 words of four vectors.
SWATH_INLINE void transpose_words(Bytes* v) {
  SWATH_UNROLL
  for (int round = 0; round < 2; ++round) {
    const Bytes a = interleave<4, false>(v[0], v[2]), b = interleave<4, true>(v[0], v[2]);
    const Bytes c = interleave<4, false>(v[1], v[3]), d = interleave<4, true>(v[1], v[3]);
    v[0] = a, v[1] = b, v[2] = c, v[3] = d;
  }
}

// A vector from, and to, 16 bytes at each place(q).
template <class Place>
SWATH_INLINE Bytes load_pieces(Place place) {
#if defined(SWATH_HAS_AVX512)
  __m512i all = _mm512_maskz_broadcast_i32x4(0xFFFF, load<__m128i>(place(0)));
  SWATH_UNROLL
  for (int q = 1; q < 4; ++q) all = _mm512_mask_broadcast_i32x4(all, __mmask16(0xF << 4 * q), load<__m128i>(place(q)));
  return Bytes(all);
#elif defined(SWATH_HAS_AVX2)
  return Bytes(_mm256_set_m128i(load<__m128i>(place(1)), load<__m128i>(place(0))));
#else
  u8x16 pieces[kLanes / 4];
  for (int q = 0; q < kLanes / 4; ++q) pieces[q] = load<u8x16>(place(q));
  return load<Bytes>(pieces);
#endif
}

template <class Put>
SWATH_INLINE void for_each_piece(const Bytes& bytes, Put put) {
#if defined(SWATH_HAS_AVX512)
  const __m512i all = __m512i(bytes);
  put(0, u8x16(_mm512_maskz_extracti32x4_epi32(0xF, all, 0))),
      put(1, u8x16(_mm512_maskz_extracti32x4_epi32(0xF, all, 1)));
  put(2, u8x16(_mm512_maskz_extracti32x4_epi32(0xF, all, 2))),
      put(3, u8x16(_mm512_maskz_extracti32x4_epi32(0xF, all, 3)));
#else
  SWATH_UNROLL
  for (int q = 0; q < kLanes / 4; ++q) put(q, load<u8x16>(reinterpret_cast<const uint8_t*>(&bytes) + 16 * q));
#endif
}
