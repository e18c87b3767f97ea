// The kernels for aarch64 with the dot-product extension: Jetson Orin, Raspberry Pi 5.
#include "plan.h"
#if defined(__aarch64__)
#include <arm_neon.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("dotprod"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("arch=armv8.2-a+dotprod")
#endif
#define SWATH_HAS_NEON

namespace swath {
namespace {
#include "arithmetic/vectors.h"
#include "layers/kernels.h"
#include "arithmetic/signed_product.h"

// sdot multiplies four terms of four output channels by one of a pixel's four words.
struct Sdot {
  static constexpr int kRows = 4, kRun = 4;  // with a panel, the sums take 16 of the 32 registers

  static void prepare(int8_t*, ptrdiff_t, int, int) {}

  // Volatile assembly keeps this order, in which a vector of weights is soon done with.
  template <int kWord>
  static SWATH_INLINE void add(Ints (&sums)[kRows][kParts], const u8x16* terms, const int8_t* filters) {
    SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) {
      const u8x16 weights = load<u8x16>(filters + 16 * (kWord * kParts + part));
      SWATH_UNROLL
      for (int r = 0; r < kRows; ++r) {
        Ints sum = sums[r][part];  // given the element itself, GCC keeps the array in memory
        asm volatile("sdot %0.4s, %1.16b, %2.4b[%3]" : "+w"(sum) : "w"(weights), "w"(terms[r]), "i"(kWord));
        sums[r][part] = sum;
      }
    }
  }

  static SWATH_INLINE void multiply(const int8_t* patches, ptrdiff_t pitch, int depth, const int8_t* filters,
                                    Ints (&sums)[kRows][kParts]) {
    SWATH_UNROLL
    for (int r = 0; r < kRows; ++r) SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) sums[r][part] = Ints{};
    const int8_t* end = patches + depth;
    do {
      u8x16 terms[kRows];
      SWATH_UNROLL
      for (int r = 0; r < kRows; ++r) terms[r] = load<u8x16>(patches + r * pitch);
      add<0>(sums, terms, filters), add<1>(sums, terms, filters), add<2>(sums, terms, filters),
          add<3>(sums, terms, filters);
      filters += kDirectStep * kPanel;
    } while ((patches += kDirectStep) != end);
  }
};

int64_t spin_int8(int64_t turns) {
  Sums sum[16] = {};
  for (int64_t turn = 0; turn < turns; ++turn) SWATH_UNROLL
  for (Sums& each : sum) asm volatile("sdot %0.4s, %1.16b, %1.16b" : "+w"(each) : "w"(Sums{} + 1));
  return turns * 16 * 16;
}
}  // namespace

const Isa kNeonDotprod = isa_of<SignedProduct<Sdot>>("neon-dotprod", spin_int8);
}  // namespace swath

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
