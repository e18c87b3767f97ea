// The kernels for any aarch64 CPU: Raspberry Pi 4, the first Jetson Nano. Without a dot product,
// 8-bit operands multiply little faster than 16-bit ones, so Winograd's form wins here.
#include "plan.h"
#if defined(__aarch64__)
#include <arm_neon.h>

#define SWATH_HAS_NEON

namespace swath {
namespace {
#include "arithmetic/vectors.h"
#include "layers/kernels.h"
#include "arithmetic/signed_product.h"

// For the layers that have no Winograd form. smull and smlal sum two products in 16 bits, and
// sadalp leaves each output channel with two sums, which meet at the end.
struct Smull {
  static constexpr int kRows = 2, kRun = 4;

  static void prepare(int8_t*, ptrdiff_t, int, int) {}

  static SWATH_INLINE void multiply(const int8_t* patches, ptrdiff_t pitch, int depth, const int8_t* filters,
                                    Ints (&sums)[kRows][kParts]) {
    int32x4_t low[kRows][kParts] = {}, high[kRows][kParts] = {};
    for (int k = 0; k < depth; k += 2 * kRun, filters += 2 * kRun * kPanel) SWATH_UNROLL
    for (int r = 0; r < kRows; ++r) {
      const int8x16_t a = int8x16_t(vdupq_n_u32(load<uint32_t>(patches + r * pitch + k)));
      const int8x16_t b = int8x16_t(vdupq_n_u32(load<uint32_t>(patches + r * pitch + k + kRun)));
      SWATH_UNROLL
      for (int part = 0; part < kParts; ++part) {
        const int8x16_t u = vld1q_s8(filters + 16 * part), v = vld1q_s8(filters + 16 * (kParts + part));
        low[r][part] = vpadalq_s16(low[r][part],
                                   vmlal_s8(vmull_s8(vget_low_s8(a), vget_low_s8(u)), vget_low_s8(b), vget_low_s8(v)));
        high[r][part] = vpadalq_s16(high[r][part], vmlal_high_s8(vmull_high_s8(a, u), b, v));
      }
    }
    SWATH_UNROLL
    for (int r = 0; r < kRows; ++r) SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) sums[r][part] = vpaddq_s32(low[r][part], high[r][part]);
  }
};

// smlal multiplies one term of four output channels by one of a tile's terms.
struct Smlal {
  static constexpr int kMaxPanels = 1, kRun = 1;
  static constexpr int rows(int) { return 4; }

  static int paired(int, int) { return 0; }
  static void prepare(const Matrix&, const int16_t*, int, int32_t*) {}

  // The instruction takes its single term from the lower 16 registers only: hence "x".
  template <int R, int kTerm>
  static SWATH_INLINE void add(Sums (&sum)[R][kParts], const int16x4_t* terms, const int16_t* weights) {
    SWATH_UNROLL
    for (int half = 0; half < 2; ++half) {
      const Words column = load<Words>(weights + kTerm * kPanel + 8 * half);
      SWATH_UNROLL
      for (int r = 0; r < R; ++r)
        asm volatile("smlal %0.4s, %2.4h, %3.h[%4]\n smlal2 %1.4s, %2.8h, %3.h[%4]"
                     : "+&w"(sum[r][2 * half]), "+w"(sum[r][2 * half + 1])
                     : "w"(column), "x"(terms[r]), "i"(kTerm));
    }
  }

  template <int R, int>
  static SWATH_INLINE void multiply(const Matrix& matrix, const int16_t* operands, int, const int32_t*, int32_t* sums) {
    const ptrdiff_t pitch = matrix.pitch, depth = matrix.depth;
    const int16_t* weights = matrix.weights;
    Sums sum[R][kParts] = {};
    const int16_t* end = operands + depth;
    do {
      int16x4_t terms[R];
      SWATH_UNROLL
      for (int r = 0; r < R; ++r) terms[r] = vld1_s16(operands + r * pitch);
      add<R, 0>(sum, terms, weights), add<R, 1>(sum, terms, weights), add<R, 2>(sum, terms, weights),
          add<R, 3>(sum, terms, weights);
      weights += 4 * kPanel;
    } while ((operands += 4) != end);
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) store(sums + r * kPanel + part * kLanes, sum[r][part]);
  }
};

int64_t spin_int8(int64_t turns) {
  Sums sum[12] = {}, product;
  for (int64_t turn = 0; turn < turns; ++turn) SWATH_UNROLL
  for (Sums& each : sum)
    asm volatile("smull %1.8h, %2.8b, %2.8b\n smlal2 %1.8h, %2.16b, %2.16b\n sadalp %0.4s, %1.8h"
                 : "+w"(each), "=&w"(product)
                 : "w"(Sums{} + 1));
  return turns * 12 * 16;
}
}  // namespace

const Isa kNeon = isa_of<SignedProduct<Smull>, Smlal>("neon", spin_int8);
}  // namespace swath
#endif
