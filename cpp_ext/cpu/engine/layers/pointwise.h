// Layers that make a pixel from the same pixel of their inputs: formulas, and moves of channels.

// Abramowitz and Stegun's 7.1.26: good to 2e-7.
SWATH_INLINE Floats error_function(const Floats& x) {
  const Floats t = 1.0f / (1.0f + larger(x, -x) * 0.3275911f);
  const Floats series =
      ((((t * 1.061405429f - 1.453152027f) * t + 1.421413741f) * t - 0.284496736f) * t + 0.254829592f) * t;
  const Floats size = 1.0f - series * exponential(-x * x);
  return x < 0 ? -size : size;
}

template <class Function>
SWATH_INLINE Floats each_lane(Floats x, Function function) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = function(x[lane]);
  return x;
}

inline void calculate(int operation, const float* a, const float* b, float* to, int values) {
  auto apply = [&](auto function) {
    for (int i = 0; i < values; i += kLanes) store(to + i, function(load<Floats>(a + i), load<Floats>(b + i)));
  };
  using X = const Floats&;
  switch (operation) {
    case kAdd: return apply([&](X x, X y) { return x + y; });
    case kSubtract: return apply([&](X x, X y) { return x - y; });
    case kMultiply: return apply([&](X x, X y) { return x * y; });
    case kDivide: return apply([&](X x, X y) { return x / y; });
    case kMax: return apply([&](X x, X y) { return larger(x, y); });
    case kMin: return apply([&](X x, X y) { return smaller(x, y); });
    case kSigmoid: return apply([&](X x, X) { return sigmoid(x); });
    case kExp: return apply([&](X x, X) { return exponential(x); });
    case kErf: return apply([&](X x, X) { return error_function(x); });
    case kSqrt: return apply([&](X x, X) { return each_lane(x, sqrtf); });
    default: return apply([&](X x, X) { return each_lane(x, logf); });
  }
}

// Each step is done for one panel of a whole block, which spreads the cost of choosing its code.
// An input may be coarser than the output, or have one channel: it is then repeated.
inline void apply_formula(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const SwathLayer& spec = layer.spec;
  Ring& output = image.rings[spec.output];
  const int pixels = end - begin;
  const uint8_t* from[kMaxInputs][kBlock];
  uint8_t* to[kBlock];
  find_pixels(output, 1, 0, begin, end, to);
  for (int i = 0; i < spec.input_count; ++i) {
    Ring& input = image.rings[spec.inputs[i]];
    const int ratio = input.spec.stride / output.spec.stride;
    const ptrdiff_t pixel = input.pixel;
    const uint8_t** next = from[i];
    for_each_run(begin, end, output.width, [&](int row, int column, int count) {
      const uint8_t* start = input.row((output.first + row) / ratio);
      for (int x = column; x < column + count; ++x) *next++ = start + (ratio == 1 ? x : x / ratio) * pixel;
    });
  }
  auto result = [floats = scratch.floats.data()](int step) { return floats + step * kBlock * kPanel; };
  const Writer write(layer, output);
  for (int panel = 0, c = 0; panel < layer.panels; ++panel, c += kPanel) {
    for (int s = 0; s < spec.count; ++s) {
      const SwathStep step = layer.steps[s];
      auto fill = [&](auto value) {
        for (int n = 0; n < pixels; ++n) SWATH_UNROLL
        for (int lane = 0; lane < kPanel; lane += kLanes) store(result(s) + n * kPanel + lane, value(n, c + lane));
      };
      if (step.operation == kConstant) {
        const float* row = &layer.constants[step.a * layer.panels * kPanel];
        fill([&](int, int channel) { return load<Floats>(row + channel); });
      } else if (step.operation == kInput) {
        const Ring& input = image.rings[spec.inputs[step.a]];
        const Reader read(input);
        if (input.spec.channels == 1) fill([&](int n, int) { return Floats{} + read(from[step.a][n], 0)[0]; });
        else fill([&](int n, int channel) { return read(from[step.a][n], channel); });
      } else {
        calculate(step.operation, result(step.a), result(step.b), result(s), pixels * kPanel);
      }
    }
    const float* last = result(spec.count - 1);
    for (int n = 0; n < pixels; ++n)
      write(to[n], c, [&](int part) { return load<Floats>(last + n * kPanel + part * kLanes); });
  }
}

// The commonest formula, with the same arithmetic.
inline void add_residual(const Layer& layer, Image& image, int begin, int end) {
  Ring &a = image.rings[layer.spec.inputs[layer.steps[0].a]], &b = image.rings[layer.spec.inputs[layer.steps[1].a]];
  Ring& output = image.rings[layer.spec.output];
  const Reader read_a(a), read_b(b);
  const Writer write(layer, output);
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    const size_t start = size_t(column) * output.pixel;
    const uint8_t *x = a.row(output.first + row) + start, *y = b.row(output.first + row) + start;
    uint8_t* to = output.row(output.first + row) + start;
    auto sum = [&](int at) { return read_a.stored(x, at) + read_b.stored(y, at); };
    int c = 0;
    for (const int last = count * output.pixel - 4 * kPanel; c <= last; c += 4 * kPanel)
      store_four(
          to + c, [&](int i, int part) { return sum(c + i * kPanel + part * kLanes) * write.factor; }, write.zero_point,
          write.floor, write.ceiling);
    for (; c < count * output.pixel; c += kPanel) write(to, c, [&](int part) { return sum(c + part * kLanes); });
  });
}

inline void copy_channels(const Layer& layer, Image& image, int begin, int end) {
  Ring& output = image.rings[layer.spec.output];
  const int shuffle = layer.spec.shuffle, bytes = output.spec.bytes;
  const ptrdiff_t step = ptrdiff_t(shuffle) * output.pixel;
  for_each_run(begin, end, output.width / shuffle, [&](int row, int column, int count) {
    for (const SwathSpan& span : layer.spans) {
      Ring& input = image.rings[layer.spec.inputs[span.input]];
      const ptrdiff_t pixel = input.pixel;
      const uint8_t* from = input.row(output.first / shuffle + row) + column * pixel + span.from * bytes;
      uint8_t* to = output.row(output.first + row * shuffle + span.phase / shuffle) + column * step +
                    span.phase % shuffle * output.pixel + span.to * bytes;
      int c = 0;
      auto copy = [&](auto piece) {
        for (const int size = sizeof piece; c + size <= span.count * bytes; c += size)
          for (int n = 0; n < count; ++n) store(to + n * step + c, load<decltype(piece)>(from + n * pixel + c));
      };
      copy(Bytes{}), copy(u8x16{}), copy(uint32_t{}), copy(uint8_t{});
    }
  });
}

inline void largest_channel(const Layer& layer, Image& image, int begin, int end) {
  Ring& input = image.rings[layer.spec.inputs[0]];
  Ring& output = image.rings[layer.spec.output];
  const Reader read(input);
  const Writer write(layer, output);
  const int channels = input.spec.channels;
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    const uint8_t* from = input.row(output.first + row) + size_t(column) * input.pixel;
    uint8_t* to = output.row(output.first + row) + size_t(column) * output.pixel;
    for (; count--; from += input.pixel, to += output.pixel) {
      Floats lanes = read(from, 0);
      for (int c = kLanes; c < channels; c += kLanes) lanes = larger(lanes, read(from, std::min(c, channels - kLanes)));
      float largest = lanes[0];
      for (int lane = 1; lane < std::min(kLanes, channels); ++lane) largest = std::max(largest, float(lanes[lane]));
      write(to, 0, [&](int) { return Floats{} + largest; });
    }
  });
}
