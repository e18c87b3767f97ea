// The direct form's matrix product for instruction sets with an 8-bit dot product on whole lanes:
// Dot::add(sum, a, b) adds the products of four unsigned bytes of a and signed ones of b to each lane.

template <class ByteDot, int kRows, int kPanels>
struct ByteProduct {
  using Dot = ByteDot;
  static constexpr int kBundle = kPanels, kRun = 4, kTakenOff = 0, kLargest = Dot::kLargest;
  static constexpr int rows(int panels) { return panels > 2 ? 6 : kRows; }

  static void prepare(int8_t*, ptrdiff_t, int, int) {}

  // R patches by P panels, into `sums` or, with `add`, on top of them. `ahead` is worth fetching.
  template <int R, int P>
  static SWATH_INLINE void multiply(const int8_t* patches, ptrdiff_t pitch, int depth, const int8_t* filters,
                                    const int8_t* ahead, int32_t* sums, bool add) {
    using V = typename Dot::Vector;
    constexpr int kStep = sizeof(V) / 4, N = kPanel / kStep;
    auto place = [sums](int r, int n) { return sums + n / N * kBundlePlane + r * kPanel + n % N * kStep; };
    V sum[R][P * N];
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int n = 0; n < P * N; ++n) sum[r][n] = add ? load<V>(place(r, n)) : V{};
    const int8_t* end = patches + depth;
    do {
      V column[P * N];
      __builtin_prefetch(ahead, 0, 2);
      SWATH_UNROLL
      for (int n = 0; n < P * N; ++n) column[n] = load<V>(filters + n * sizeof(V));
      SWATH_UNROLL
      for (int r = 0; r < R; ++r) {
        const V terms = V{} + load<uint32_t>(patches + r * pitch);
        SWATH_UNROLL
        for (int n = 0; n < P * N; ++n) sum[r][n] = Dot::add(sum[r][n], terms, column[n]);
      }
      filters += kRun * P * kPanel, ahead += kRun * kPanel;
    } while ((patches += kRun) != end);
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int n = 0; n < P * N; ++n) store(place(r, n), sum[r][n]);
  }
};
