// From floats to stored values, four vectors at a time.

// Rounds four vectors, value(i), to stored values. Each 16 bytes hold four lanes of each in turn.
template <class Value>
SWATH_INLINE Bytes quantise_mixed(Value value, int zero_point, int floor, uint8_t ceiling) {
#if defined(SWATH_HAS_AVX512)
  auto words = [&](int i) {
    const __m512i low = _mm512_maskz_cvtps_epi32(0xFFFF, value(i)),
                  high = _mm512_maskz_cvtps_epi32(0xFFFF, value(i + 1));
    return _mm512_adds_epi16(_mm512_packs_epi32(low, high), _mm512_set1_epi16(int16_t(zero_point)));
  };
  const Bytes mixed = Bytes(_mm512_packus_epi16(words(0), words(2)));
#elif defined(SWATH_HAS_AVX2)
  auto words = [&](int i) {
    return _mm256_adds_epi16(_mm256_packs_epi32(_mm256_cvtps_epi32(value(i)), _mm256_cvtps_epi32(value(i + 1))),
                             _mm256_set1_epi16(int16_t(zero_point)));
  };
  const Bytes mixed = Bytes(_mm256_packus_epi16(words(0), words(2)));
#else
  Bytes mixed;
  SWATH_UNROLL
  for (int i = 0; i < 4; ++i) {
    const Floats values = value(i);
    for (int lane = 0; lane < kLanes; ++lane)
      mixed[lane / 4 * 16 + 4 * i + lane % 4] =
          uint8_t(std::clamp(std::nearbyint(values[lane]) + zero_point, 0.0f, 255.0f));
  }
#endif
  return smaller(larger(mixed, Bytes{} + uint8_t(floor)), Bytes{} + ceiling);
}

#if defined(SWATH_HAS_AVX512)
// The same, with each vector's lanes together.
template <class Value>
SWATH_INLINE Bytes quantise_in_order(Value value, int zero_point, int floor, uint8_t ceiling) {
  const Ints order = {0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15};
  return Bytes(_mm512_maskz_permutexvar_epi32(0xFFFF, __m512i(order),
                                              __m512i(quantise_mixed(value, zero_point, floor, ceiling))));
}
#endif

// `quantise` for four panels, value(panel, part), with a ceiling. Calls put(panel, bytes).
template <class Value, class Put>
SWATH_INLINE void quantise_four(Value value, int zero_point, int floor, uint8_t ceiling, Put put) {
#if defined(SWATH_HAS_AVX512)  // where four fill a register, so that they share the narrowing
  for_each_piece(quantise_in_order([&](int i) { return value(i, 0); }, zero_point, floor, ceiling), put);
#else
  SWATH_UNROLL
  for (int i = 0; i < 4; ++i) {
    Floats panel[kParts];
    SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) panel[part] = value(i, part);
    put(i, smaller(quantise(panel, zero_point, floor), u8x16{} + ceiling));
  }
#endif
}

// The same for four panels that are stored side by side.
template <class Value>
SWATH_INLINE void store_four(uint8_t* to, Value value, int zero_point, int floor, uint8_t ceiling) {
#if defined(SWATH_HAS_AVX512)
  store(to, quantise_in_order([&](int i) { return value(i, 0); }, zero_point, floor, ceiling));
#else
  quantise_four(value, zero_point, floor, ceiling, [to](int i, u8x16 bytes) { store(to + i * kPanel, bytes); });
#endif
}
