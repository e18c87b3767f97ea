// Direct convolutions with few enough weights to stay in the first-level cache, such as most 1 x 1
// ones. There, copying patches and storing sums would cost as much as the products. So these read
// the rings in place, and their sums go from registers to stored values.

// P panels of `count` pixels. The scratch's pointers are [window row][kLargestBlock], and `to` is the output's pixels.
// Both repeat their last pixel as far as a multiple of the product's rows.
template <class Product, int P = Product::kBundle>
__attribute__((noinline)) void multiply_in_place(const Layer& layer, const Ring& output, Scratch& scratch,
                                                 uint8_t* const* to, int count, int panel, int channel) {
  if constexpr (P > 1)
    if (layer.panels - panel < P)
      return multiply_in_place<Product, P - 1>(layer, output, scratch, to, count, panel, channel);
  constexpr int R = P == 3 ? 8 : Product::rows(P), N = P * kParts;
  const uint8_t* const* from = scratch.pointers.data();
  const int32_t* bias = &layer.bias[panel * kPanel];
  const float* multiplier = &layer.multiplier[panel * kPanel];
  const int zero_point = output.spec.zero_point, floor = layer.spec.floor;
  const uint8_t ceiling = uint8_t(layer.spec.ceiling);
  for (int row = 0; row < count; row += R) {
    scratch.fetcher.take_turn();
    Sums sum[R][N];
    SWATH_UNROLL
    for (int r = 0; r < R; ++r) SWATH_UNROLL
    for (int n = 0; n < N; ++n) sum[r][n] = load<Sums>(bias + n * kLanes);
    const int8_t* filters = &layer.filters[size_t(panel) * layer.depth * kPanel];
    const Stretch *stretch = layer.stretches.data(), *last = stretch + layer.stretches.size();
    do {
      const uint8_t* pixels[R];
      SWATH_UNROLL
      for (int r = 0; r < R; ++r) pixels[r] = from[stretch->row * kLargestBlock + row + r];
      ptrdiff_t k = stretch->offset;
      const ptrdiff_t end = k + stretch->bytes;
      do {
        Sums column[N];
        SWATH_UNROLL
        for (int n = 0; n < N; ++n) column[n] = load<Sums>(filters + n * sizeof(Sums));
        SWATH_UNROLL
        for (int r = 0; r < R; ++r) {
          const Sums terms = Sums{} + load<uint32_t>(pixels[r] + k);
          SWATH_UNROLL
          for (int n = 0; n < N; ++n) sum[r][n] = Product::Dot::add(sum[r][n], terms, column[n]);
        }
        filters += N * sizeof(Sums);
      } while ((k += 4) != end);
    } while (++stretch != last);
    auto value = [&](int r, int p, int part) {
      return to_float(Ints(sum[r][p * kParts + part])) * load<Floats>(multiplier + p * kPanel + part * kLanes);
    };
    SWATH_UNROLL
    for (int first = 0; first < R * P; first += 4) {
      auto four = [&](int i, int part) { return value(std::min((first + i) / P, R - 1), (first + i) % P, part); };
      if (P == 4) store_four(to[row + first / P] + channel, four, zero_point, floor, ceiling);
      else
        quantise_four(four, zero_point, floor, ceiling, [&](int i, u8x16 bytes) {
          if (first + i < R * P) store(to[row + (first + i) / P] + channel + (first + i) % P * kPanel, bytes);
        });
    }
  }
}

template <class Product>
void convolve_in_place(const Layer& layer, Image& image, Scratch& scratch, const Work& work) {
  const SwathLayer& spec = layer.spec;
  Ring& output = image.rings[spec.output];
  const int count = work.end - work.begin, padded = round_up(count, layer.grain);
  const int per_phase = layer.panels / (spec.shuffle * spec.shuffle);
  const uint8_t** next = scratch.pointers.data();
  for (int i = 0; i < spec.input_count; ++i)
    for (int y = 0; y < spec.height; ++y, next += kLargestBlock) {
      Ring& input = image.rings[spec.inputs[i]];
      const ptrdiff_t step = ptrdiff_t(spec.stride) * input.pixel;
      const uint8_t** pixels = next;
      for_each_run(work.begin, work.end, output.width / spec.shuffle, [&](int row, int column, int run) {
        Place place = output.place(output.first + row * spec.shuffle);
        place.y /= spec.shuffle;
        const uint8_t* from = window_row(spec, input, place, y);
        from = (from ? from : input.outside()) + column * step - spec.left * input.pixel;
        for (int n = 0; n < run; ++n) *pixels++ = from + n * step;
      });
      std::fill(pixels, next + padded, pixels[-1]);
    }
  plan_next_block(layer, image, scratch.fetcher, work, ceil_div(count, 8) * ceil_div(layer.panels, Product::kBundle));
  uint8_t* to[kLargestBlock];
  for (int panel = work.first_panel, phase = -1; panel < work.last_panel; panel += Product::kBundle) {
    if (phase != panel / per_phase) {
      find_pixels(output, spec.shuffle, phase = panel / per_phase, work.begin, work.end, to);
      std::fill(to + count, to + padded, to[count - 1]);
    }
    multiply_in_place<Product>(layer, output, scratch, to, count, panel, panel % per_phase * kPanel);
  }
}
