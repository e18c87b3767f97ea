// Into and out of a ring's stored values, and what becomes of the last layer's: classes or logits.

// Real values from a ring of either type.
struct Reader {
  explicit Reader(const Ring& ring)
      : is_float(ring.spec.bytes == 4), zero_point(ring.spec.zero_point), scale(ring.spec.scale) {}

  SWATH_INLINE Floats operator()(const uint8_t* pixel, int channel) const {
    return is_float ? load<Floats>(pixel + 4 * channel) : stored(pixel, channel);
  }
  SWATH_INLINE Floats stored(const uint8_t* pixel, int channel) const {
    return to_float(widen<Ints>(pixel + channel) - zero_point) * scale;
  }

  bool is_float;
  int zero_point;
  float scale;
};

// Real values to a layer's output, a panel at a time. `value(part)` gives kLanes of them.
struct Writer {
  Writer(const Layer& layer, const Ring& ring)
      : is_float(ring.spec.bytes == 4),
        zero_point(ring.spec.zero_point),
        floor(layer.spec.floor),
        ceiling(layer.spec.ceiling),
        factor(1 / ring.spec.scale) {}

  template <class Value>
  SWATH_INLINE void operator()(uint8_t* pixel, int channel, Value value) const {
    Floats panel[kParts];
    SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) panel[part] = value(part);
    if (is_float) return store(pixel + 4 * channel, panel);
    const Floats limit = Floats{} + 1024.0f;  // or the rounding to integers could overflow
    SWATH_UNROLL
    for (Floats& each : panel) each = smaller(larger(each * factor, -limit), limit);
    store(pixel + channel, smaller(quantise(panel, zero_point, floor), u8x16{} + ceiling));
  }

  bool is_float;
  int zero_point, floor;
  uint8_t ceiling;
  float factor;
};

// From a panel's integer sums to its stored values. `sum(part)` gives kLanes of them.
struct Requantiser {
  Requantiser(const Layer& layer, const Ring& output, int panel)
      : ceiling(u8x16{} + uint8_t(layer.spec.ceiling)), zero_point(output.spec.zero_point), floor(layer.spec.floor) {
    SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) {
      bias[part] = load<Ints>(&layer.bias[panel * kPanel + part * kLanes]);
      multiplier[part] = load<Floats>(&layer.multiplier[panel * kPanel + part * kLanes]);
    }
  }

  SWATH_INLINE Floats scaled(const Ints& sum, int part) const { return to_float(sum + bias[part]) * multiplier[part]; }

  template <class Sum>
  SWATH_INLINE u8x16 operator()(Sum sum) const {
    Floats panel[kParts];
    SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) panel[part] = scaled(sum(part), part);
    return smaller(quantise(panel, zero_point, floor), ceiling);
  }

  // The same for four pixels: sum(pixel, part) in, put(pixel, bytes) out.
  template <class Sum, class Put>
  SWATH_INLINE void four(Sum sum, Put put) const {
    quantise_four([&](int i, int part) { return scaled(sum(i, part), part); }, zero_point, floor, ceiling[0], put);
  }

  Ints bias[kParts];
  Floats multiplier[kParts];
  u8x16 ceiling;
  int zero_point, floor;
};

// Where one phase of a shuffle puts items [begin, end).
inline void find_pixels(Ring& output, int shuffle, int phase, int begin, int end, uint8_t** pixels) {
  const ptrdiff_t step = ptrdiff_t(shuffle) * output.pixel;
  for_each_run(begin, end, output.width / shuffle, [&](int row, int column, int count) {
    uint8_t* to =
        output.row(output.first + row * shuffle + phase / shuffle) + phase % shuffle * output.pixel + column * step;
    for (int n = 0; n < count; ++n) *pixels++ = to + n * step;
  });
}

// Takes a block's logits a panel at a time, and writes the caller's class bytes, logits as
// [image][class][line][sample], or classes with their confidence as runtime/backends/confidence.py defines them.
class Classifier {
 public:
  Classifier(const Layer& layer, Image& image, int begin, int end)
      : sink_(layer.spec.sink), count_(end - begin), output_(image.output) {
    const Ring& ring = image.rings[layer.spec.output];
    start_ = (ring.first - (image.position - ring.spec.delay)) * ring.width + begin;
    plane_ = size_t(image.lines) * ring.width, classes_ = ring.spec.channels;
  }

  // Some classes' logits, with room for whole vectors of pixels, and these steps between two
  // pixels' and two classes'.
  template <int kPixelStep, int kClassStep>
  void add(int first, int classes, const float* logits) {
    if (sink_ == kLogits) return write_logits(first, classes, logits, kPixelStep, kClassStep);
    const Floats least = Floats{} - std::numeric_limits<float>::infinity();
    for (int i = 0; i < count_; i += kLanes) {
      Floats best = first ? load<Floats>(best_ + i) : least, second = first ? load<Floats>(second_ + i) : least;
      Ints winner = first ? load<Ints>(winner_ + i) : Ints{};
      for (int k = 0; k < classes; ++k) {
        const float* from = logits + i * kPixelStep + k * kClassStep;
        Floats logit = load<Floats>(from);
        if constexpr (kPixelStep > 1) SWATH_UNROLL
        for (int lane = 1; lane < kLanes; ++lane) logit[lane] = from[lane * kPixelStep];
        winner = logit > best ? Ints{} + (first + k) : winner;
        second = larger(smaller(logit, best), second);
        best = larger(logit, best);
      }
      store(best_ + i, best), store(second_ + i, second), store(winner_ + i, winner);
    }
    if (first + classes < classes_) return;
    if (sink_ == kWithConfidence) return write_with_confidence();
    uint8_t* __restrict to = static_cast<uint8_t*>(output_) + start_;
    for (int i = 0, count = count_; i < count; ++i) to[i] = uint8_t(winner_[i]);
  }

  // `logits` is [pixel][kPanel].
  void add(int panel, const float* logits) {
    add<kPanel, 1>(panel * kPanel, std::min(kPanel, classes_ - panel * kPanel), logits);
  }

 private:
  void write_with_confidence() {
    constexpr float kStepsALogit = 32, kMaxSteps = 254;
    uint16_t* to = static_cast<uint16_t*>(output_) + start_;
    for (int i = 0; i < count_; ++i) {
      const float steps = (best_[i] - second_[i]) * kStepsALogit;
      to[i] = uint16_t((int32_t(steps < kMaxSteps ? steps : kMaxSteps) + 1) << 8 | winner_[i]);
    }
  }

  void write_logits(int first, int classes, const float* logits, int pixel_step, int class_step) {
    for (size_t at = start_, end = start_ + count_; at < end;) {
      const size_t count = std::min(end - at, plane_ - at % plane_);
      float* to = static_cast<float*>(output_) + (at / plane_ * classes_ + first) * plane_ + at % plane_;
      for (int k = 0; k < classes; ++k)
        for (size_t i = 0; i < count; ++i) to[k * plane_ + i] = logits[i * pixel_step + k * class_step];
      at += count, logits += count * pixel_step;
    }
  }

  int sink_, count_, classes_;
  void* output_;
  size_t start_, plane_;
  float best_[kNarrowBlock], second_[kNarrowBlock];
  int32_t winner_[kNarrowBlock];
};

inline void classify(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  Ring &input = image.rings[layer.spec.inputs[0]], &output = image.rings[layer.spec.output];
  const Reader read(input);
  Classifier classifier(layer, image, begin, end);
  for (int c = 0; c < input.spec.channels; c += kPanel) {
    float* to = scratch.floats.data();
    for_each_run(begin, end, input.width, [&](int row, int column, int count) {
      for (const uint8_t* from = input.row(output.first + row) + size_t(column) * input.pixel; count--;
           from += input.pixel)
        for (int part = 0; part < kParts; ++part, to += kLanes) store(to, read(from, c + part * kLanes));
    });
    classifier.add(c / kPanel, scratch.floats.data());
  }
}
