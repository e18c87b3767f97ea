// Windows that keep each channel to itself: depthwise convolutions, pools and linear resizing.

// kTaps is the window's size, or 0 for any.
template <int kTaps>
void convolve_depthwise(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const Ring& output = image.rings[layer.spec.output];
  const int panels = layer.panels;
  for_each_window(
      layer, image, scratch, begin, end, [&](uint8_t* to, const uint8_t** taps, int found, ptrdiff_t offset) {
        const int count = kTaps ? kTaps : found;
        const uint8_t* held[kTaps + 1];  // where no store can change them, so that they stay in registers
        std::copy_n(taps, kTaps, held);
        const int32_t* weight = layer.taps.data();
        for (int panel = 0; panel < panels; ++panel, offset += kPanel) {
          Ints sums[kParts] = {};
          _Pragma("GCC unroll 9") for (int tap = 0; tap < count; ++tap) SWATH_UNROLL
          for (int part = 0; part < kParts; ++part, weight += kLanes)
            sums[part] +=
                byte_product(widen<Ints>((kTaps ? held : taps)[tap] + offset + part * kLanes), load<Ints>(weight));
          store(to + panel * kPanel, Requantiser(layer, output, panel)([&](int part) { return sums[part]; }));
        }
      });
}

// The input and the output are bytes on one scale.
inline void pool_bytes(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const int pixel = image.rings[layer.spec.output].pixel;
  for_each_window(layer, image, scratch, begin, end,
                  [&](uint8_t* to, const uint8_t** taps, int count, ptrdiff_t offset) {
                    auto pool = [&](auto largest, int c) {
                      for (int tap = 0; tap < count; ++tap)
                        largest = larger(largest, load<decltype(largest)>(taps[tap] + offset + c));
                      store(to + c, largest);
                    };
                    int c = 0;
                    for (; c + int(sizeof(Bytes)) <= pixel; c += sizeof(Bytes)) pool(Bytes{}, c);
                    for (; c < pixel; c += kPanel) pool(u8x16{}, c);
                  });
}

inline void pool(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const SwathLayer& spec = layer.spec;
  const Ring &input = image.rings[spec.inputs[0]], &output = image.rings[spec.output];
  const Reader read(input);
  const Writer write(layer, output);
  const bool largest = spec.kind == kMaxPool, unclipped = spec.floor == 0 && spec.ceiling == 255;
  if (largest && unclipped && !read.is_float && !write.is_float && read.zero_point == write.zero_point &&
      read.scale == output.spec.scale)
    return pool_bytes(layer, image, scratch, begin, end);
  for_each_window(layer, image, scratch, begin, end,
                  [&](uint8_t* to, const uint8_t** taps, int count, ptrdiff_t offset) {
                    for (int c = 0; c < input.spec.channels; c += kPanel)
                      write(to, c, [&](int part) {
                        Floats result = Floats{} + (largest ? std::numeric_limits<float>::lowest() : 0.0f);
                        for (int tap = 0; tap < count; ++tap) {
                          const Floats value = read(taps[tap] + offset, c + part * kLanes);
                          result = largest ? larger(result, value) : result + value;
                        }
                        return largest ? result : result / float(std::max(count, 1));
                      });
                  });
}

struct Between {
  int64_t before, after;
  float share;  // of the one after
};

// Where row or column `at` of an enlargement lies among the `size` that it is made from.
inline Between between(int64_t at, int64_t size, int factor, int grid) {
  double place = grid == kHalfPixel ? (at + 0.5) / factor - 0.5 : double(at) / factor;
  if (grid == kAlignCorners) place = double(at) * (size - 1) / std::max<int64_t>(size * factor - 1, 1);
  place = std::clamp(place, 0.0, double(size - 1));
  const int64_t before = int64_t(place);
  return {before, std::min(before + 1, size - 1), float(place - before)};
}

inline void resize_linearly(const Layer& layer, Image& image, int begin, int end) {
  Ring &input = image.rings[layer.spec.inputs[0]], &output = image.rings[layer.spec.output];
  const int factor = input.spec.stride / output.spec.stride;
  const Reader read(input);
  const Writer write(layer, output);
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    const Place place = output.place(output.first + row);
    const Between y = between(place.y, input.period, factor, layer.spec.grid);
    const uint8_t *upper = input.row(place.image, y.before), *lower = input.row(place.image, y.after);
    for (uint8_t* to = output.row(output.first + row) + size_t(column) * output.pixel; count--; to += output.pixel) {
      const Between x = between(column++, input.width, factor, layer.spec.grid);
      for (int c = 0; c < input.spec.channels; c += kPanel)
        write(to, c, [&](int part) {
          auto across = [&](const uint8_t* from) {
            const int channel = c + part * kLanes;
            return read(from + x.before * input.pixel, channel) * (1 - x.share) +
                   read(from + x.after * input.pixel, channel) * x.share;
          };
          return across(upper) * (1 - y.share) + across(lower) * y.share;
        });
    }
  });
}
