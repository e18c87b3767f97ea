// The matrix product for instruction sets with a 16-bit dot product: Dot::add(sum, a, b) adds
// a[2i] * b[2i] + a[2i + 1] * b[2i + 1] to each 32-bit lane i.

template <class Dot, int kRows>
struct Direct {
  static constexpr int kMostRows = kRows;

  static void prepare(const int16_t*, int, int, int, int32_t*) {}

  template <int R>
  static SWATH_INLINE void multiply(const int16_t* operands, int pitch, int depth, const int16_t* weights,
                                    const int32_t*, const int32_t*, int32_t* sums) {
    using V = typename Dot::Vector;
    constexpr int kLanes = sizeof(V) / 4, N = kPanel / kLanes;
    V sum[R][N] = {};
    for (int k = 0; k < depth; k += 2, weights += 2 * kPanel) {
      __builtin_prefetch(weights + depth * kPanel);
      SWATH_UNROLL for (int r = 0; r < R; ++r) {
        const V pair = V{} + load<uint32_t>(operands + r * pitch + k);
        SWATH_UNROLL for (int n = 0; n < N; ++n)
          sum[r][n] = Dot::add(sum[r][n], pair, load<V>(weights + 2 * kLanes * n));
      }
    }
    SWATH_UNROLL for (int r = 0; r < R; ++r)
      SWATH_UNROLL for (int n = 0; n < N; ++n) store(sums + r * kPanel + n * kLanes, sum[r][n]);
  }
};
