// The direct form's matrix product for Arm, whose dot products want both operands signed.
// Tile::multiply gives the sums of Tile::kRows patches with one panel.

template <class Tile>
struct SignedProduct {
  static constexpr int kBundle = 1, kRun = Tile::kRun, kTakenOff = 128, kLargest = 64;
  static constexpr int rows(int) { return Tile::kRows; }
  static constexpr auto prepare = Tile::prepare;

  template <int R, int>
  static SWATH_INLINE void multiply(const int8_t* patches, ptrdiff_t pitch, int depth, const int8_t* filters,
                                    const int8_t*, int32_t* sums, bool add) {
    Ints tile[R][kParts];
    Tile::multiply(patches, pitch, depth, filters, tile);
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int part = 0; part < kParts; ++part, sums += kLanes)
      store(sums, add ? tile[r][part] + load<Ints>(sums) : tile[r][part]);
  }
};
