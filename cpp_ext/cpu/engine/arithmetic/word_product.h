// The matrix product for instruction sets with a 16-bit dot product: Dot::add(sum, a, b) adds
// a[2i] * b[2i] + a[2i + 1] * b[2i + 1] to each 32-bit lane i.

template <class Dot, int kRows, int kPanels>
struct WordProduct {
  static constexpr int kMaxPanels = kPanels, kRun = 2;
  static constexpr int rows(int panels) { return panels > 2 ? 6 : kRows; }

  static int paired(int, int) { return 0; }
  static void prepare(const Matrix&, const int16_t*, int, int32_t*) {}

  // R rows by P panels.
  template <int R, int P>
  static SWATH_INLINE void multiply(const Matrix& matrix, const int16_t* operands, int turn, const int32_t*,
                                    int32_t* sums) {
    using V = typename Dot::Vector;
    constexpr int kStep = sizeof(V) / 4, N = kPanel / kStep;
    V sum[R][P * N] = {};
    const ptrdiff_t pitch = matrix.pitch, next = matrix.depth * kPanel, panel_pitch = matrix.panel_pitch;
    const int16_t *weights = matrix.weights, *end = weights + next;
    const ptrdiff_t ahead = turn % P * panel_pitch + next;  // each turn fetches a panel of the next matrix
    do {
      SWATH_UNROLL
      for (int step = 0; step < 2; ++step, weights += 2 * kPanel, operands += 2) {
        V column[P * N];
        __builtin_prefetch(weights + ahead, 0, 2);
        SWATH_UNROLL
        for (int n = 0; n < P * N; ++n) column[n] = load<V>(weights + n / N * panel_pitch + n % N * 2 * kStep);
        SWATH_UNROLL
        for (int r = 0; r < R; ++r) {
          const V pair = V{} + load<uint32_t>(operands + r * pitch);
          SWATH_UNROLL
          for (int n = 0; n < P * N; ++n) sum[r][n] = Dot::add(sum[r][n], pair, column[n]);
        }
      }
    } while (weights != end);
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int n = 0; n < P * N; ++n) store(sums + n / N * kPanelSums + r * kPanel + n % N * kStep, sum[r][n]);
  }
};
