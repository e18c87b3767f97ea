// Band planes [bands, samples] to pixels [samples, bands], in square blocks of 16-byte rows.
#pragma once

#include "lanes.h"

namespace swath {
namespace {

#if defined(__clang__)
#define SWATH_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SWATH_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a){__VA_ARGS__})
#endif

inline void zip(Vector<uint8_t, 16> a, Vector<uint8_t, 16> b, Vector<uint8_t, 16>* out) {
  out[0] = SWATH_SHUFFLE(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
  out[1] = SWATH_SHUFFLE(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
}

inline void zip(Vector<uint32_t, 4> a, Vector<uint32_t, 4> b, Vector<uint32_t, 4>* out) {
  out[0] = SWATH_SHUFFLE(a, b, 0, 4, 1, 5);
  out[1] = SWATH_SHUFFLE(a, b, 2, 6, 3, 7);
}

template <typename T>
inline void transpose_block(const T* from, int64_t from_stride, T* to, int64_t to_stride) {
  constexpr int side = 16 / sizeof(T);
  using Row = Vector<T, side>;
  Row rows[side], zipped[side];
#pragma GCC unroll 16
  for (int i = 0; i < side; ++i) rows[i] = load<Row>(from + i * from_stride);
  // Zipping the upper half with the lower, log2(side) times over, is a transposition.
#pragma GCC unroll 4
  for (int round = 0; round < (side == 16 ? 4 : 2); ++round) {
#pragma GCC unroll 8
    for (int i = 0; i < side / 2; ++i) zip(rows[i], rows[i + side / 2], zipped + 2 * i);
#pragma GCC unroll 16
    for (int i = 0; i < side; ++i) rows[i] = zipped[i];
  }
#pragma GCC unroll 16
  for (int i = 0; i < side; ++i) store(to + i * to_stride, rows[i]);
}

// Calls step(start) for blocks covering 0..count, which must be at least `size`. The last block
// overlaps the one before instead of running past the end, so a step must be safe to repeat.
template <typename Step>
inline void for_blocks(int64_t count, int size, Step step) {
  for (int64_t start = 0; start < count; start += size) {
    step(start + size <= count ? start : count - size);
  }
}

template <typename T>
void transpose(const T* planes, int64_t bands, int64_t samples, T* pixels) {
  constexpr int side = 16 / sizeof(T);
  if (bands < side || samples < side) {
    for (int64_t x = 0; x < samples; ++x) {
      for (int64_t b = 0; b < bands; ++b) pixels[x * bands + b] = planes[b * samples + x];
    }
    return;
  }
  for_blocks(samples, side, [=](int64_t x) {
    for_blocks(bands, side,
               [=](int64_t b) { transpose_block(planes + b * samples + x, samples, pixels + x * bands + b, bands); });
  });
}

}  // namespace
}  // namespace swath
