// Direct convolutions with few outputs, such as a decoder's last layers and the class scores.
//
// Here a vector's lanes are pixels, not outputs, so none is wasted on padding, and the best class is
// found without moving values between lanes. The rows under the window are first turned into planes,
// each of which holds four channels. The window is 1 x 1, or a centred 3 x 3.

constexpr int kNarrowVectors = kLanes == kPanel ? 4 : 2, kNarrowPixels = kNarrowVectors * kLanes;

// Sixteen channels of pixels [left, left + count), into four planes `pitch` apart.
template <bool kRepeated>
void fill_planes(const uint8_t* row, ptrdiff_t pixel, int left, int count, int8_t* to, ptrdiff_t pitch) {
  for (int x = 0; x < count; x += kLanes) {
    Bytes words[4];
    SWATH_UNROLL
    for (int j = 0; j < 4; ++j) {
      const uint8_t* from = row + ((left + x + j) >> kRepeated) * pixel;
      words[j] = load_pieces([&](int q) { return from + (4 * q >> kRepeated) * pixel; });
    }
    transpose_words(words);
    SWATH_UNROLL
    for (int j = 0; j < 4; ++j) store(to + j * pitch + 4 * x, words[j]);
  }
}

// For the G outputs from `first` on, calls put(value), where value(output, vector) is the scaled sums.
template <class Dot, int G, class Put>
SWATH_INLINE void multiply_planes(const Layer& layer, Fetcher& fetcher, const int8_t* planes, const int8_t* filters,
                                  int first, Put put) {
  fetcher.take_turn();
  Sums sum[G][kNarrowVectors];
  auto clamped = [&](int g) { return std::min(first + g, layer.panels * kPanel - 1); };
  SWATH_UNROLL
  for (int g = 0; g < G; ++g) SWATH_UNROLL
  for (Sums& each : sum[g]) each = Sums{} + uint32_t(layer.bias[clamped(g)]);
  const int *term = layer.terms.data(), *last = term + layer.terms.size();
  do {
    Sums values[kNarrowVectors];
    SWATH_UNROLL
    for (int v = 0; v < kNarrowVectors; ++v) values[v] = load<Sums>(planes + *term + v * sizeof(Sums));
    SWATH_UNROLL
    for (int g = 0; g < G; ++g) {
      const Sums weights = Sums{} + load<uint32_t>(filters + 4 * g);
      SWATH_UNROLL
      for (int v = 0; v < kNarrowVectors; ++v) sum[g][v] = Dot::add(sum[g][v], values[v], weights);
    }
    filters += 4 * G;
  } while (++term != last);
  put([&](int g, int v) { return to_float(Ints(sum[g][v])) * layer.multiplier[clamped(g)]; });
}

// Stores one panel of the first `count` pixels.
template <class Dot>
SWATH_INLINE void store_narrow(const Layer& layer, Fetcher& fetcher, const Ring& output, const int8_t* planes,
                               const int8_t* filters, uint8_t* to, int count) {
  Bytes words[kNarrowVectors][4];
  for (int group = ceil_div(output.spec.channels, 4); group < 4; ++group) SWATH_UNROLL
  for (auto& each : words) each[group] = Bytes{};
  for (int first = 0; first < output.spec.channels; first += 4)
    multiply_planes<Dot, 4>(layer, fetcher, planes, filters + first * layer.depth, first, [&](auto value) {
      SWATH_UNROLL
      for (int v = 0; v < kNarrowVectors; ++v)
        words[v][first / 4] = quantise_mixed([&](int g) { return value(g, v); }, output.spec.zero_point,
                                             layer.spec.floor, uint8_t(layer.spec.ceiling));
    });
  // Within each 16 bytes, the four vectors hold 16 channels of 4 pixels. Four shuffles of a deck sort them.
  for (int v = 0; v < kNarrowVectors; ++v, to += kLanes * kPanel, count -= kLanes) {
    Bytes* w = words[v];
    SWATH_UNROLL
    for (int round = 0; round < 4; ++round) {
      const Bytes a = interleave<1, false>(w[0], w[2]), b = interleave<1, true>(w[0], w[2]);
      const Bytes c = interleave<1, false>(w[1], w[3]), d = interleave<1, true>(w[1], w[3]);
      w[0] = a, w[1] = b, w[2] = c, w[3] = d;
    }
    SWATH_UNROLL
    for (int j = 0; j < 4; ++j)
      for_each_piece(w[j], [&](int q, u8x16 bytes) {
        if (4 * q + j < count) store(to + (4 * q + j) * kPanel, bytes);
      });
  }
}

// A layer that stores bytes has one panel, and groups of 4.
template <class Dot, int G>
void convolve_narrow(const Layer& layer, Image& image, Scratch& scratch, const Work& work) {
  const SwathLayer& spec = layer.spec;
  Ring& output = image.rings[spec.output];
  const int rows = spec.height - layer.folded, outputs = output.spec.channels;
  int8_t* const planes = scratch.patches.data();
  float* logits = scratch.floats.data();  // [output][kLogitPitch]
  plan_next_block(layer, image, scratch.fetcher, work,
                  ceil_div(work.end - work.begin, kNarrowPixels) * ceil_div(outputs, G));
  for_each_run(work.begin, work.end, output.width, [&](int row, int column, int count) {
    const Place place = output.place(output.first + row);
    const int8_t* filters = &layer.filters[layer.folded && place.y % 2 ? layer.filters.size() / 2 : 0];
    const uint8_t* from[kMaxInputs][3];
    for (int i = 0; i < spec.input_count; ++i) {
      Ring& input = image.rings[spec.inputs[i]];
      const int halved = repeats(spec, input.spec, output.spec);
      for (int y = 0; y < rows; ++y)
        from[i][y] = input.row(place.image, (place.y - spec.top + (y << layer.folded)) >> halved);
    }
    int8_t* to = planes;
    for (int i = 0; i < spec.input_count; ++i) {
      const Ring& input = image.rings[spec.inputs[i]];
      const auto fill = repeats(spec, input.spec, output.spec) ? fill_planes<true> : fill_planes<false>;
      for (int c = 0; c < input.pixel; c += kPanel, to += 4 * rows * kPlaneBytes)
        for (int y = 0; y < rows; ++y)
          fill(from[i][y] + c, input.pixel, column - spec.left, count + spec.width - 1, to + y * kPlaneBytes,
               rows * kPlaneBytes);
    }
    uint8_t* stored = spec.sink == kRing ? output.row(output.first + row) + size_t(column) * kPanel : nullptr;
    for (int x = 0; x < count; x += kNarrowPixels) {
      if (stored)
        store_narrow<Dot>(layer, scratch.fetcher, output, planes + 4 * x, filters, stored + x * kPanel, count - x);
      for (int first = 0; first < outputs && !stored; first += G)
        multiply_planes<Dot, G>(layer, scratch.fetcher, planes + 4 * x, filters + first * layer.depth, first,
                                [&](auto value) {
                                  SWATH_UNROLL
                                  for (int g = 0; g < G; ++g) SWATH_UNROLL
                                  for (int v = 0; v < kNarrowVectors; ++v)
                                    store(logits + (first + g) * kLogitPitch + x + v * kLanes, value(g, v));
                                });
    }
    logits += count;
  });
  if (spec.sink != kRing)
    Classifier(layer, image, work.begin, work.end).add<1, kLogitPitch>(0, outputs, scratch.floats.data());
}
