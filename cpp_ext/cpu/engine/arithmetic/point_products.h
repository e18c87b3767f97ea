// The matrix products of Winograd's form, one at each point. `Product` supplies the innermost loop.

template <class Product, int P, int R = Product::rows(P)>
SWATH_INLINE void multiply_rows(const Matrix& matrix, const int16_t* operands, const int32_t* offsets, int count,
                                int32_t* sums, int turn = 0) {
  for (; count >= R; count -= R, operands += R * matrix.pitch, offsets += R, sums += R * kPanel)
    Product::template multiply<R, P>(matrix, operands, turn++, offsets, sums);
  if constexpr (R > 1)
    if (count) multiply_rows<Product, P, (R > 4 ? 4 : R / 2)>(matrix, operands, offsets, count, sums, turn);
}

template <class Product, int P = Product::kMaxPanels>
SWATH_INLINE void multiply_point(Matrix matrix, const int16_t* operands, const int32_t* offsets, int count, int panels,
                                 int32_t* sums) {
  for (; panels >= P;
       panels -= P, matrix.weights += P * matrix.panel_pitch, matrix.offsets += P * kPanel, sums += P * kPanelSums)
    multiply_rows<Product, P>(matrix, operands, offsets, count, sums);
  if constexpr (P > 1)
    if (panels) multiply_point<Product, P / 2>(matrix, operands, offsets, count, panels, sums);
}

// The sums of up to kPanelsAtOnce panels.
template <class Product>
__attribute__((noinline)) void multiply_panels(const Layer& layer, const Pass& pass, Scratch& scratch, int count,
                                               int panel, int panels, bool first) {
  for (int index = 0; index < layer.points(); ++index) {
    const Point& point = pass.points[index];
    const int16_t* operands = &scratch.operands[index * pass.plane + point.first];
    int32_t *offsets = &scratch.offsets[index * kMaxTiles], *sums = &scratch.sums[index * kSumPlane];
    Matrix matrix = {pass.weights.data() + panel * pass.panel_pitch + point.weights,
                     &pass.offsets[(index * layer.panels + panel) * kPanel],
                     ptrdiff_t(pass.panel_pitch),
                     pass.pitch,
                     point.depth,
                     point.paired};
    scratch.fetcher.take_turn();
    if (!point.depth) {
      for (int p = 0; p < panels; ++p) std::fill_n(sums + p * kPanelSums, count * kPanel, 0);
      continue;
    }
    if (first) Product::prepare(matrix, operands, count, offsets);
    multiply_point<Product>(matrix, operands, offsets, count, panels, sums);
  }
}
