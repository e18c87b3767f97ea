// Direct convolutions, on 8-bit operands or on floats.
//
// The values under each output pixel's window are first copied into one row, its patch. From there
// on a convolution is a matrix product, which `Product` supplies, and which knows nothing of the
// window: its size, stride, dilation and border are gather_patches' business alone.

// Patches of one group for pixels [begin, end). Channels are not padded: each copy overwrites what
// the one before left past its channels, and what stays meets weights of zero, or lies past the depth.
// copy(input, to, pitch, from, step, channels, count) does one tap of `count` pixels.
template <class Term, class Copy>
SWATH_INLINE void gather_patches(const Layer& layer, Image& image, Term* patches, int group, int begin, int end,
                                 Copy copy) {
  const SwathLayer& spec = layer.spec;
  const Ring &first = image.rings[spec.inputs[0]], &output = image.rings[spec.output];
  const ptrdiff_t pitch = layer.patch_pitch();
  const int extent = (spec.width - 1) * spec.dilation_x + 1,
            width = first.width << repeats(spec, first.spec, output.spec);
  for_each_run(begin, end, output.width / spec.shuffle, [&](int row, int column, int count) {
    Place place = output.place(output.first + row * spec.shuffle);
    place.y /= spec.shuffle;
    // Pixels [inner, outer) of the run have their whole window between the image's sides.
    const int left = column * spec.stride - spec.left, room = width - extent - left;
    const int inner = std::min(ceil_div(std::max(-left, 0), spec.stride), count);
    const int outer = std::clamp(room < 0 ? 0 : room / spec.stride + 1, inner, count);
    Term* term = patches;
    for (int i = 0; i < spec.input_count; ++i) {
      Ring& input = image.rings[spec.inputs[i]];
      const int channels = input.spec.channels / spec.groups;
      const ptrdiff_t pixel = input.pixel, step = spec.stride * pixel;
      if (repeats(spec, input.spec, output.spec)) {  // the window is 3 x 3, so the margins serve for its border
        for (int tap = 0; tap < 9; ++tap, term += channels) {
          const uint8_t* from = input.row(place.image, (place.y - 1 + tap / 3) >> 1);
          for (int n = 0; n < 2; ++n)
            copy(input, term + n * pitch, 2 * pitch, from + ((left + n + tap % 3) >> 1) * pixel, pixel, channels,
                 (count + 1 - n) / 2);
        }
        continue;
      }
      const int joined = spec.dilation_x == 1 && channels * input.spec.bytes == pixel ? spec.width : 1;
      for (int y = 0; y < spec.height; ++y, term += spec.width * channels) {
        const uint8_t* from = window_row(spec, input, place, y);
        from = (from ? from : input.outside()) + group * channels * input.spec.bytes;
        for (int x = 0; x < spec.width && inner < outer; x += joined)
          copy(input, term + inner * pitch + x * channels, pitch,
               from + inner * step + (left + x * spec.dilation_x) * pixel, step, joined * channels, outer - inner);
        for (int n = inner ? 0 : outer; n < count; n = n + 1 == inner ? outer : n + 1)
          for (int x = 0; x < spec.width; ++x) {
            const int64_t at = within(left + n * spec.stride + x * spec.dilation_x, width, spec.border);
            copy(input, term + n * pitch + x * channels, 0, at < 0 ? input.outside() : from + at * pixel, 0, channels,
                 1);
          }
      }
    }
    patches += count * pitch;
  });
}

template <class Product>
__attribute__((noinline)) void gather_bytes(const Layer& layer, Image& image, Scratch& scratch, int group, int begin,
                                            int end) {
  auto copy = [](const Ring&, int8_t* to, ptrdiff_t pitch, const uint8_t* from, ptrdiff_t step, int channels,
                 int count) {
    for (int c = 0; c < channels; c += sizeof(Bytes))
      _Pragma("GCC unroll 4") for (int n = 0; n < count; ++n)
          store(to + c + n * pitch, load<Bytes>(from + c + n * step) ^ uint8_t(Product::kTakenOff));
  };
  gather_patches(layer, image, scratch.patches.data(), group, begin, end, copy);
  Product::prepare(scratch.patches.data(), layer.patch_pitch(), layer.depth, end - begin);
}

// The sums of P panels, as [panel][pixel][kPanel]. The weights pass in stretches that stay in the
// first-level cache for all the pixels, while the next stretch is fetched.
template <class Product, int P = Product::kBundle>
__attribute__((noinline)) void multiply_patches(const Layer& layer, Scratch& scratch, int count, int panel,
                                                int panels) {
  if constexpr (P > 1)
    if (panels < P) return multiply_patches<Product, P - 1>(layer, scratch, count, panel, panels);
  constexpr int R = Product::rows(P);
  const int pitch = layer.patch_pitch(), depth = layer.depth;
  const int stretch = round_up(ceil_div(depth, ceil_div(depth * P * kPanel, kStretchBytes)), kDirectStep);
  const int8_t* filters = &layer.filters[size_t(panel) * depth * kPanel];
  for (int k = 0; k < depth; k += stretch) {
    const int terms = std::min(stretch, depth - k);
    const int8_t* next = filters + terms * P * kPanel;
    for (int row = 0; row < count; row += R)
      Product::template multiply<R, P>(&scratch.patches[size_t(row) * pitch + k], pitch, terms, filters,
                                       next + row / R % P * terms * kPanel, &scratch.sums[row * kPanel], k > 0);
    filters = next;
  }
}

template <class Product>
void convolve_directly(const Layer& layer, Image& image, Scratch& scratch, const Work& work) {
  const SwathLayer& spec = layer.spec;
  Ring& output = image.rings[spec.output];
  const int count = work.end - work.begin, per_group = layer.panels / spec.groups;
  const int per_phase = layer.panels / (spec.shuffle * spec.shuffle);
  uint8_t* pixels[kLargestBlock];
  std::optional<Classifier> classifier;
  if (spec.sink != kRing) classifier.emplace(layer, image, work.begin, work.end);
  for (int panel = work.first_panel; panel < work.last_panel; ++panel) {
    const int place = panel % per_group, c = panel % per_phase * kPanel;
    const bool first = panel == work.first_panel;
    if (first || place == 0) gather_bytes<Product>(layer, image, scratch, panel / per_group, work.begin, work.end);
    if (!classifier && (first || c == 0))
      find_pixels(output, spec.shuffle, panel / per_phase, work.begin, work.end, pixels);
    if (!classifier && c % 64 == 0)
      for (int n = 0; n < count; ++n) __builtin_prefetch(pixels[n] + c * output.spec.bytes, 0, 2);
    if (place % Product::kBundle == 0) multiply_patches<Product>(layer, scratch, count, panel, per_group - place);
    const Requantiser requantise(layer, output, panel);
    const int32_t* sums = &scratch.sums[place % Product::kBundle * kBundlePlane];
    if (output.spec.bytes == 1) {
      for (int n = 0; n < count; n += 4, sums += 4 * kPanel)
        requantise.four([&](int i, int part) { return load<Ints>(sums + i * kPanel + part * kLanes); },
                        [&](int i, u8x16 bytes) {
                          if (n + i < count) store(pixels[n + i] + c, bytes);
                        });
      continue;
    }
    for (int n = 0; n < count; ++n) {
      float* to = classifier ? &scratch.floats[n * kPanel] : reinterpret_cast<float*>(pixels[n]) + c;
      SWATH_UNROLL
      for (int part = 0; part < kParts; ++part, sums += kLanes)
        store(to + part * kLanes, requantise.scaled(load<Ints>(sums), part));
    }
    if (classifier) classifier->add(panel, scratch.floats.data());
  }
}

// A layer that was kept in float. Each sum is made in one order, so every instruction set agrees.
inline void convolve_floats(const Layer& layer, Image& image, Scratch& scratch, const Work& work) {
  constexpr int R = kLanes == kPanel ? 8 : 4;
  const SwathLayer& spec = layer.spec;
  Ring& output = image.rings[spec.output];
  const int count = work.end - work.begin, per_group = layer.panels / spec.groups, pitch = layer.patch_pitch();
  const int per_phase = layer.panels / (spec.shuffle * spec.shuffle);
  auto copy = [](const Ring& input, float* to, ptrdiff_t pitch, const uint8_t* from, ptrdiff_t step, int channels,
                 int count) {
    const Reader read(input);
    for (int n = 0; n < count; ++n)
      for (int c = 0; c < channels; c += kLanes) store(to + c + n * pitch, read(from + n * step, c));
  };
  const Writer write(layer, output);
  uint8_t* pixels[kLargestBlock];
  for (int panel = work.first_panel; panel < work.last_panel; ++panel) {
    const bool first = panel == work.first_panel;
    if (first || panel % per_group == 0)
      gather_patches(layer, image, scratch.floats.data(), panel / per_group, work.begin, work.end, copy);
    if (first || panel % per_phase == 0)
      find_pixels(output, spec.shuffle, panel / per_phase, work.begin, work.end, pixels);
    for (int row = 0; row < count; row += R) {
      const float *weight = &layer.float_weights[size_t(panel) * layer.depth * kPanel],
                  *terms = &scratch.floats[size_t(row) * pitch];
      Floats sums[R][kParts];
      SWATH_UNROLL
      for (int r = 0; r < R; ++r) SWATH_UNROLL
      for (int part = 0; part < kParts; ++part)
        sums[r][part] = load<Floats>(&layer.float_bias[panel * kPanel + part * kLanes]);
      for (int k = 0; k < layer.depth; ++k, weight += kPanel) SWATH_UNROLL
      for (int r = 0; r < R; ++r) SWATH_UNROLL
      for (int part = 0; part < kParts; ++part)
        sums[r][part] += load<Floats>(weight + part * kLanes) * terms[r * pitch + k];
      SWATH_UNROLL
      for (int r = 0; r < R; ++r)
        if (row + r < count)
          write(pixels[row + r], panel % per_phase * kPanel, [&](int part) { return sums[r][part]; });
    }
  }
}
