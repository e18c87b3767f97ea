// Vectors with a pixel in each lane. The including file sets kLanes and includes this in its own namespace.
typedef float Floats __attribute__((vector_size(4 * kLanes)));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes)));
typedef int8_t Bytes __attribute__((vector_size(4 * kLanes)));

template <typename V = Floats>
inline V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <typename V>
inline void store(void* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

// Subtracting zero changes no value, so the compiler leaves only the broadcast.
inline Floats splat(float value) { return value - Floats{}; }

inline Floats multiply_add(Floats a, Floats b, Floats sum) {
#if defined(SWATH_HAS_AVX2)
  return _mm256_fmadd_ps(a, b, sum);
#elif defined(__aarch64__)
  return vfmaq_f32(sum, a, b);
#else
  return a * b + sum;
#endif
}

inline Floats square_root(Floats x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
}

constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;  // The first times a small integer is exact.

// 2^n e^r, with Taylor's series for r, whose terms are paired so that few wait for each other.
inline Floats exponential(Floats x) {
  constexpr float kRounder = 12582912 + 127;              // Adding 1.5 * 2^23 leaves a whole number in the low bits.
  const Floats lowest = splat(-88), highest = splat(89);  // at which 2^n is 0 and infinity
  x = lowest > x ? lowest : x;
  x = highest < x ? highest : x;
  const Floats shifted = multiply_add(x, splat(1.44269504f), splat(kRounder)), n = shifted - kRounder;
  const Floats r = multiply_add(n, splat(-kLn2Low), multiply_add(n, splat(-kLn2High), x)), square = r * r;
  auto pair = [&](float constant, float slope) { return multiply_add(r, splat(slope), splat(constant)); };
  const Floats low = multiply_add(square, pair(0.5f, 1.f / 6), r + 1);
  const Floats high = multiply_add(square, pair(1.f / 720, 1.f / 5040), pair(1.f / 24, 1.f / 120));
  return multiply_add(square * square, high, low) * Floats((Ints(shifted) & 255) << 23);
}

// With x = 2^n m and m near 1, log m is twice the inverse hyperbolic tangent of (m - 1) / (m + 1).
inline Floats logarithm(Floats x) {
  const Ints bits = Ints(x) & 0x7fffffff, n = (bits - Ints(splat(0.70710678f))) >> 23;
  const Floats m = Floats(bits - n * (1 << 23)), s = (m - 1) / (m + 1);
  Floats sum = splat(2.f / 9);
  for (float term : {2.f / 7, 2.f / 5, 2.f / 3, 2.f}) sum = multiply_add(sum, s * s, splat(term));
  const Floats value = multiply_add(__builtin_convertvector(n, Floats), splat(0.69314718f), sum * s);
  const Floats beyond = x == 0 ? splat(-kInfinity) : x > 0 ? x : splat(std::numeric_limits<float>::quiet_NaN());
  return (x > 0) & (x < kInfinity) ? value : beyond;
}
