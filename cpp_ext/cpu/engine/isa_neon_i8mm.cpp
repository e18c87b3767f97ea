// The kernels for aarch64 with the 8-bit matrix extension: Jetson Thor, Graviton 3.
#include "plan.h"
#if defined(SWATH_COMPILES_I8MM)
#include <arm_neon.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("i8mm"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("arch=armv8.2-a+i8mm")
#endif
#define SWATH_HAS_NEON

namespace swath {
namespace {
#include "arithmetic/vectors.h"
#include "layers/kernels.h"
#include "arithmetic/signed_product.h"

template <class V>
SWATH_INLINE V low_halves(V a, V b) {
  return V(vzip1q_u64(uint64x2_t(a), uint64x2_t(b)));
}
template <class V>
SWATH_INLINE V high_halves(V a, V b) {
  return V(vzip2q_u64(uint64x2_t(a), uint64x2_t(b)));
}

// smmla multiplies eight terms of two pixels by those of two output channels, into 2 x 2 sums.
struct Smmla {
  static constexpr int kRows = 4, kRun = 8;  // with a panel, the sums take 16 of the 32 registers

  // Of each 16 terms of two patches, the first patch gets both's first eight, and the second the rest.
  static void prepare(int8_t* patches, ptrdiff_t pitch, int depth, int count) {
    for (; count > 0; count -= 2, patches += 2 * pitch)
      for (int8_t* at = patches; at < patches + depth; at += kDirectStep) {
        const u8x16 a = load<u8x16>(at), b = load<u8x16>(at + pitch);
        store(at, low_halves(a, b)), store(at + pitch, high_halves(a, b));
      }
  }

  static SWATH_INLINE void multiply(const int8_t* patches, ptrdiff_t pitch, int depth, const int8_t* filters,
                                    Ints (&sums)[kRows][kParts]) {
    constexpr int kPairs = kRows / 2, kColumns = kPanel / 2;
    Ints squares[kPairs][kColumns] = {};
    const int8_t* end = patches + depth;
    do {
      SWATH_UNROLL
      for (int half = 0; half < 2; ++half) {
        u8x16 terms[kPairs];
        SWATH_UNROLL
        for (int p = 0; p < kPairs; ++p) terms[p] = load<u8x16>(patches + (2 * p + half) * pitch);
        SWATH_UNROLL
        for (int n = 0; n < kColumns; ++n) {
          const u8x16 weights = load<u8x16>(filters + 16 * (half * kColumns + n));
          SWATH_UNROLL
          for (int p = 0; p < kPairs; ++p) {
            Ints sum = squares[p][n];  // given the element itself, GCC keeps the array in memory
            asm volatile("smmla %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(terms[p]), "w"(weights));
            squares[p][n] = sum;
          }
        }
      }
      filters += kDirectStep * kPanel;
    } while ((patches += kDirectStep) != end);
    SWATH_UNROLL
    for (int p = 0; p < kPairs; ++p) SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) {
      sums[2 * p][part] = low_halves(squares[p][2 * part], squares[p][2 * part + 1]);
      sums[2 * p + 1][part] = high_halves(squares[p][2 * part], squares[p][2 * part + 1]);
    }
  }
};

int64_t spin_int8(int64_t turns) {
  Sums sum[16] = {};
  for (int64_t turn = 0; turn < turns; ++turn) SWATH_UNROLL
  for (Sums& each : sum) asm volatile("smmla %0.4s, %1.16b, %1.16b" : "+w"(each) : "w"(Sums{} + 1));
  return turns * 16 * 32;
}
}  // namespace

const Isa kNeonI8mm = isa_of<SignedProduct<Smmla>>("neon-i8mm", spin_int8);
}  // namespace swath

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
