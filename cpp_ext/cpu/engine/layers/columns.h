// Depthwise 3 x 3 convolutions by 8-bit dot products.
//
// Interleaving three rows puts a channel's column of the window into one lane, where one product
// takes all of it. Each column is interleaved once, for the three windows that hold it.

// Stores the first `size` bytes, a multiple of 16.
SWATH_INLINE void store_first(uint8_t* to, const Bytes& bytes, int size) {
  if (size >= int(sizeof bytes)) return store(to, bytes);
  for_each_piece(bytes, [&](int q, u8x16 piece) {
    if (16 * q < size) store(to + 16 * q, piece);
  });
}

template <class Dot, int kStride>
void convolve_columns(const Layer& layer, Image& image, int begin, int end) {
  const SwathLayer& spec = layer.spec;
  Ring &input = image.rings[spec.inputs[0]], &output = image.rings[spec.output];
  const ptrdiff_t pixel = input.pixel;
  const int zero_point = output.spec.zero_point, floor = spec.floor, ceiling = spec.ceiling;
  struct Column {
    Sums quarters[4];
  };
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    const Place place = output.place(output.first + row);
    const uint8_t* rows[3];
    for (int y = 0; y < 3; ++y) {
      const uint8_t* from = window_row(spec, input, place, y);
      rows[y] = (from ? from : input.outside()) + (column * kStride - spec.left) * pixel;
    }
    uint8_t* const first = output.row(output.first + row) + column * pixel;
    for (int c = 0; c < pixel; c += sizeof(Bytes)) {
      const int8_t* filters = &layer.filters[12 * c];
      const int32_t* bias = &layer.bias[c];
      const float* multiplier = &layer.multiplier[c];
      ptrdiff_t at = c;
      auto next_column = [&] {
        const Bytes top = load<Bytes>(rows[0] + at), middle = load<Bytes>(rows[1] + at),
                    bottom = load<Bytes>(rows[2] + at);
        const Bytes a = interleave<1, false>(top, middle), b = interleave<1, false>(bottom, bottom);
        const Bytes d = interleave<1, true>(top, middle), e = interleave<1, true>(bottom, bottom);
        at += pixel;
        return Column{{Sums(interleave<2, false>(a, b)), Sums(interleave<2, true>(a, b)),
                       Sums(interleave<2, false>(d, e)), Sums(interleave<2, true>(d, e))}};
      };
      Column left, centre = {}, right = next_column();
      if (kStride == 1) centre = right, right = next_column();
      for (uint8_t *to = first + c, *last = to + count * pixel; to < last; to += pixel) {
        if (kStride == 1) left = centre, centre = right;
        else left = right, centre = next_column();
        right = next_column();
        auto value = [&](int i) {
          Sums sum = Dot::add(load<Sums>(bias + i * kLanes), left.quarters[i], load<Sums>(filters + i * sizeof(Sums)));
          sum = Dot::add(sum, centre.quarters[i], load<Sums>(filters + (4 + i) * sizeof(Sums)));
          sum = Dot::add(sum, right.quarters[i], load<Sums>(filters + (8 + i) * sizeof(Sums)));
          return to_float(Ints(sum)) * load<Floats>(multiplier + i * kLanes);
        };
        store_first(to, quantise_mixed(value, zero_point, floor, uint8_t(ceiling)), int(pixel - c));
      }
    }
  });
}
