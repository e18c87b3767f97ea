// Vectors of N pixels, in the vector extensions that GCC and Clang lower to SSE, AVX2 or NEON.
// Everything here has internal linkage: each instruction set compiles its own copy.
#pragma once

namespace swath {
namespace {

template <typename T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <typename T, int N>
using Vector = typename VectorOf<T, N>::type;

template <typename V>
inline V load(const void* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <typename V>
inline void store(void* to, V value) {
  __builtin_memcpy(to, &value, sizeof value);
}

// The steps that compilers lower badly, which an instruction set may replace.
template <int N>
struct PlainLanes {
  static constexpr int width = N;
  using Floats = Vector<float, N>;
  using Ints = Vector<int32_t, N>;

  template <typename Raw>
  static Floats widen(const Raw* from) {
    return __builtin_convertvector(__builtin_convertvector(load<Vector<Raw, N>>(from), Ints), Floats);
  }
  static Floats widen(const float* from) { return load<Floats>(from); }

  // Both give `b` when either is NaN.
  static Floats max(Floats a, Floats b) { return a > b ? a : b; }
  static Floats min(Floats a, Floats b) { return a < b ? a : b; }

  static void store_low_bytes(uint8_t* to, Ints value) {
    const auto halves = __builtin_convertvector(value, Vector<uint16_t, N>);
    store(to, __builtin_convertvector(halves, Vector<uint8_t, N>));
  }
};

}  // namespace
}  // namespace swath
