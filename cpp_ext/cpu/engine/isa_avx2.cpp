// The kernels for x86 with AVX2.
#include "plan.h"
#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
#define SWATH_HAS_AVX2

namespace swath {
namespace {
#include "arithmetic/vectors.h"
#include "layers/kernels.h"
#include "arithmetic/byte_product.h"

// Weights stay within 64, so the 16-bit sums of two products cannot saturate.
struct ByteDot {
  using Vector = Sums;
  static constexpr int kLargest = 64;
  static SWATH_INLINE Sums add(Sums sum, Sums a, Sums b) {
    Sums product;
    asm("vpmaddubsw %3, %2, %1\n vpmaddwd %4, %1, %1\n vpaddd %1, %0, %0"
        : "+x"(sum), "=&x"(product)
        : "x"(a), "x"(b), "x"(Sums{} + 0x10001));
    return sum;
  }
};

// Without VNNI there are more vector adders than multipliers. Winograd's inner product,
//   x * u + y * v = (x + v) * (y + u) - x * y - u * v,
// trades every other multiplication for an addition. Its last two terms belong to one operand
// each, so they are summed once: x * y by `prepare`, u * v when the weights are packed.
// Operands stay within 17,340 and weights within 225 * 64, so the 16-bit sums cannot overflow.
struct Paired {
  static constexpr int kMaxPanels = 1, kRun = 2;
  static constexpr int rows(int) { return 4; }

  static int paired(int depth, int) { return depth; }

  static void prepare(const Matrix& matrix, const int16_t* operands, int count, int32_t* offsets) {
    const int pitch = matrix.pitch, depth = matrix.depth;
    const int last = (depth - 1) / kPanel * kPanel;
    const __m256i inside = _mm256_cmpgt_epi64(_mm256_set1_epi64x(depth - last), _mm256_setr_epi64x(0, 4, 8, 12));
    for (int row = 0; row < count; row += 4, operands += 4 * pitch) {
      __m256i sum[4] = {};
      for (int k = 0; k <= last; k += kPanel) SWATH_UNROLL
      for (int r = 0; r < 4; ++r) {
        __m256i x = load<__m256i>(operands + r * pitch + k);
        if (k == last) x &= inside;
        sum[r] = _mm256_add_epi32(sum[r], _mm256_madd_epi16(x, _mm256_srli_epi64(x, 32)));
      }
      // The odd lanes are zero, so two rows share one register.
      const __m256i a = sum[0] | _mm256_slli_epi64(sum[1], 32), b = sum[2] | _mm256_slli_epi64(sum[3], 32);
      const __m256i all = _mm256_add_epi32(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
      store(offsets + row, _mm_add_epi32(_mm256_castsi256_si128(all), _mm256_extracti128_si256(all, 1)));
    }
  }

  template <int R, int>
  static SWATH_INLINE void multiply(const Matrix& matrix, const int16_t* operands, int, const int32_t* offsets,
                                    int32_t* sums) {
    const ptrdiff_t pitch = matrix.pitch, next = matrix.depth * kPanel;
    const int16_t* weights = matrix.weights;
    const int32_t* weight_offsets = matrix.offsets;
    Sums low[R], high[R];
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) {
      low[r] = -load<Sums>(weight_offsets) - uint32_t(offsets[r]);
      high[r] = -load<Sums>(weight_offsets + 8) - uint32_t(offsets[r]);
    }
    for (const int16_t* end = weights + next; weights < end; weights += 4 * kPanel, operands += 4) {
      __builtin_prefetch(weights + next);
      __builtin_prefetch(weights + next + 2 * kPanel);
      const Sums u0 = load<Sums>(weights), u1 = load<Sums>(weights + 16);
      const Sums v0 = load<Sums>(weights + 32), v1 = load<Sums>(weights + 48);
      SWATH_UNROLL
      for (int r = 0; r < R; ++r) {
        const Sums x = Sums{} + load<uint32_t>(operands + r * pitch);
        const Sums y = Sums{} + load<uint32_t>(operands + r * pitch + 2);
        Sums a, b;
        // All sixteen registers are in use; left to themselves, compilers reorder and spill.
        asm volatile(
            "vpaddw %[x], %[v0], %[a]\n vpaddw %[y], %[u0], %[b]\n"
            "vpmaddwd %[a], %[b], %[a]\n vpaddd %[a], %[low], %[low]\n"
            "vpaddw %[x], %[v1], %[a]\n vpaddw %[y], %[u1], %[b]\n"
            "vpmaddwd %[a], %[b], %[a]\n vpaddd %[a], %[high], %[high]"
            : [low] "+x"(low[r]), [high] "+x"(high[r]), [a] "=&x"(a), [b] "=&x"(b)
            : [x] "x"(x), [y] "x"(y), [u0] "x"(u0), [u1] "x"(u1), [v0] "x"(v0), [v1] "x"(v1));
      }
    }
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) store(sums + r * kPanel, low[r]), store(sums + r * kPanel + 8, high[r]);
  }
};

int64_t spin_int8(int64_t turns) {
  Sums sum[12] = {}, product;
  for (int64_t turn = 0; turn < turns; ++turn) SWATH_UNROLL
  for (Sums& each : sum)
    asm volatile("vpmaddubsw %2, %2, %1\n vpmaddwd %1, %2, %1\n vpaddd %1, %0, %0"
                 : "+x"(each), "=&x"(product)
                 : "x"(Sums{} + 1));
  return turns * 12 * 32;
}
}  // namespace

const Isa kAvx2 = isa_of<ByteProduct<ByteDot, 4, 1>, Paired>("avx2", spin_int8);
}  // namespace swath

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
