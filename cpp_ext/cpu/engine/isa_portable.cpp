// The kernels in generic vector code, for any CPU.
#include "plan.h"

#pragma GCC diagnostic ignored "-Wpsabi"  // wide vectors only cross inlined calls

namespace swath {
namespace {
#include "arithmetic/vectors.h"
#include "layers/kernels.h"
#include "arithmetic/byte_product.h"
#include "arithmetic/word_product.h"

struct Dot {
  typedef uint32_t Vector __attribute__((vector_size(16)));
  typedef int32_t Signed __attribute__((vector_size(16)));
  static SWATH_INLINE Vector add(Vector sum, Vector a, Vector b) {
    return sum + Vector((Signed(a << 16) >> 16) * (Signed(b << 16) >> 16)) +
           Vector((Signed(a) >> 16) * (Signed(b) >> 16));
  }
};

struct ByteDot {
  using Vector = Sums;
  typedef int16_t Halves __attribute__((vector_size(sizeof(Sums))));
  static constexpr int kLargest = 64;  // so that two products fit 16 bits
  static SWATH_INLINE Sums add(const Sums& sum, const Sums& a, const Sums& b) {
    const Halves low = Halves(b << 8) >> 8, high = Halves(b) >> 8;
    const Sums pairs = Sums(Halves(a & 0xFF00FF) * low + Halves(a >> 8 & 0xFF00FF) * high);
    return sum + Sums(Ints(pairs << 16) >> 16) + Sums(Ints(pairs) >> 16);
  }
};
}  // namespace

const Isa kPortable = isa_of<ByteProduct<ByteDot, 2, 1>, WordProduct<Dot, 2, 1>>("portable", nullptr);
}  // namespace swath
