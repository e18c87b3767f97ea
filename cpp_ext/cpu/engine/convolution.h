// 3 x 3 and 1 x 1 convolutions. `Product` supplies the matrix product.
//
// The 3 x 3 one is Winograd's F(4 x 4), or F(2 x 4) on thin strips, in integers: a quarter of the
// multiplications, and the very same result as a direct INT8 convolution. Transformed inputs and
// weights fit 16 bits. The 32-bit sums may wrap, but they equal 576 (or 48) times the true sum
// modulo 2^32; the odd factor has an inverse there, which leaves the true sum in the upper 26 bits.
// export/native_plan.py proves from the weights that no input can need more.

template <class Product, int R = Product::kMostRows>
SWATH_INLINE void multiply_rows(const Layer& layer, const int16_t* operands, const int32_t* offsets,
                                int count, size_t matrix, int32_t* sums) {
  const int pitch = layer.pitch();
  const int16_t* weights = &layer.weights[matrix * layer.depth * kPanel];
  for (; count >= R; count -= R, operands += R * pitch, offsets += R, sums += R * kPanel)
    Product::template multiply<R>(operands, pitch, layer.depth, weights, &layer.offsets[matrix * kPanel], offsets, sums);
  if constexpr (R > 1)
    if (count) multiply_rows<Product, R / 2>(layer, operands, offsets, count, matrix, sums);
}

template <class Product>
void prepare_operands(const Layer& layer, Scratch& scratch, int count) {
  for (int point = 0; point < layer.points(); ++point)
    Product::prepare(&scratch.operands[point * layer.plane()], layer.pitch(), layer.depth, count,
                     &scratch.offsets[point * kBlock]);
}

template <class Product>
__attribute__((noinline)) void multiply_panel(const Layer& layer, Scratch& scratch, int count, int panel) {
  const int points = layer.points();
  for (int point = 0; point < points; ++point)
    multiply_rows<Product>(layer, &scratch.operands[point * layer.plane()], &scratch.offsets[point * kBlock],
                           count, size_t(panel) * points + point, &scratch.sums[point * kSumPlane]);
}

// The one-dimensional transforms for M outputs, in place.
template <int M>
SWATH_INLINE void transform_input(i16x16* d) {
  if constexpr (M == 4) {
    const i16x16 a = d[4] - (d[2] << 2), b = d[3] - (d[1] << 2), c = d[4] - d[2], e = d[3] - d[1];
    d[0] = ((d[0] - d[2]) << 2) + c;
    d[5] = d[5] - d[3] - (e << 2);
    d[1] = a + b, d[2] = a - b, d[3] = c + (e + e), d[4] = c - (e + e);
  } else {
    const i16x16 a = d[1], b = d[2];
    d[0] -= b, d[1] = a + b, d[2] = b - a, d[3] = a - d[3];
  }
}

template <int M>
SWATH_INLINE void transform_output(u32x8* m) {
  const u32x8 sum = m[1] + m[2], difference = m[1] - m[2];
  if constexpr (M == 4) {
    const u32x8 far_sum = m[3] + m[4], far_difference = m[3] - m[4], twice = far_difference + far_difference;
    m[0] += sum + far_sum;
    m[1] = difference + twice;
    m[2] = sum + (far_sum << 2);
    m[3] = difference + ((twice + m[5]) << 2);
  } else {
    m[0] += sum;
    m[1] = difference - m[3];
  }
}

template <int M>
SWATH_INLINE void gather_tile(uint8_t* const* rows, size_t start, int pixel, int16_t* to, int plane) {
  i16x16 half[M + 2][6];
  for (int y = 0; y < M + 2; ++y) {
    i16x16 d[6];
    SWATH_UNROLL for (int x = 0; x < 6; ++x) d[x] = load_16_bytes(rows[y] + start + x * pixel);
    transform_input<4>(d);
    SWATH_UNROLL for (int x = 0; x < 6; ++x) half[y][x] = d[x];
  }
  for (int x = 0; x < 6; ++x) {
    i16x16 d[M + 2];
    SWATH_UNROLL for (int y = 0; y < M + 2; ++y) d[y] = half[y][x];
    transform_input<M>(d);
    SWATH_UNROLL for (int y = 0; y < M + 2; ++y) store(to + (6 * y + x) * plane, d[y]);
  }
}

// From 16 channels' sums to their stored bytes.
struct Requantiser {
  Requantiser(const Layer& layer, const Ring& output, int panel)
      : bias(&layer.bias[panel * kPanel]),
        multiplier(&layer.multiplier[panel * kPanel]),
        zero(int16_t(output.spec.zero)),
        floor(u8x16{} + uint8_t(layer.spec.floor)) {}

  SWATH_INLINE f32x8 scaled(const i32x8& sum, int half) const {
    return to_float(sum + load<i32x8>(bias + 8 * half)) * load<f32x8>(multiplier + 8 * half);
  }
  SWATH_INLINE u8x16 operator()(const i32x8& low, const i32x8& high) const {
    return quantise(scaled(low, 0), scaled(high, 1), zero, floor);
  }

  const int32_t* bias;
  const float* multiplier;
  int16_t zero;
  u8x16 floor;
};

template <int M>
SWATH_INLINE void scatter_tile(const int32_t* sums, const Requantiser& requantise, uint8_t* const* rows,
                               size_t start, int pixel, int height, int width) {
  constexpr uint32_t kInverse = M == 4 ? 0x38E38E39u : 0xAAAAAAABu;  // of 9 and of 3
  constexpr int kShift = M == 4 ? 6 : 4;
  u32x8 half[M][2][6];
  for (int x = 0; x < 6; ++x)
    SWATH_UNROLL for (int h = 0; h < 2; ++h) {
      u32x8 m[M + 2];
      SWATH_UNROLL for (int y = 0; y < M + 2; ++y) m[y] = load<u32x8>(sums + (6 * y + x) * kSumPlane + 8 * h);
      transform_output<M>(m);
      SWATH_UNROLL for (int y = 0; y < M; ++y) half[y][h][x] = m[y];
    }
  for (int y = 0; y < height; ++y) {
    u32x8 low[6], high[6];
    SWATH_UNROLL for (int x = 0; x < 6; ++x) low[x] = half[y][0][x], high[x] = half[y][1][x];
    transform_output<4>(low);
    transform_output<4>(high);
    uint8_t* to = rows[y] + start;
    SWATH_UNROLL for (int x = 0; x < kTileWidth; ++x)
      if (x < width)
        store(to + x * pixel, requantise(i32x8(low[x] * kInverse) >> kShift, i32x8(high[x] * kInverse) >> kShift));
  }
}

template <class Product, int M>
void convolve_3x3(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  Ring& output = image.rings[layer.spec.output];
  const int across = ceil_div(output.width, kTileWidth), pitch = layer.pitch(), plane = layer.plane();
  for (int i = 0, slot = 0; i < layer.spec.input_count; ++i) {
    Ring& input = image.rings[layer.spec.inputs[i]];
    const int pixel = input.pixel;
    int16_t* to = &scratch.operands[slot];
    for_each_run(begin, end, across, [&](int row, int column, int count) {
      // In a tile that overhangs the strip some rows are stale; no kept output depends on them.
      uint8_t* rows[M + 2];
      for (int y = 0; y < M + 2; ++y) rows[y] = input.row(output.first + row * M + y - 1) - pixel;
      for (int tile = column; tile < column + count; ++tile, to += pitch)
        for (int c = 0; c < pixel; c += kPanel)
          gather_tile<M>(rows, size_t(tile) * kTileWidth * pixel + c, pixel, to + c, plane);
    });
    slot += pixel;
  }
  prepare_operands<Product>(layer, scratch, end - begin);
  for (int panel = 0; panel < layer.panels; ++panel) {
    multiply_panel<Product>(layer, scratch, end - begin, panel);
    const Requantiser requantise(layer, output, panel);
    const int32_t* sums = scratch.sums.data();
    for_each_run(begin, end, across, [&](int row, int column, int count) {
      uint8_t* rows[M];
      for (int y = 0; y < M; ++y) rows[y] = output.row(output.first + row * M + y) + panel * kPanel;
      const int height = std::min(M, output.rows - row * M), pixel = output.pixel, width = output.width;
      for (int x = column * kTileWidth; count--; x += kTileWidth, sums += kPanel)
        scatter_tile<M>(sums, requantise, rows, size_t(x) * pixel, pixel, height, width - x);
    });
  }
}

// Widens pixels [begin, end) of the rows from `first` on, for a 1 x 1 convolution.
template <class Product>
void gather_pixels(const Layer& layer, Image& image, Scratch& scratch, int64_t first, int begin, int end) {
  const int pitch = layer.pitch();
  for (int i = 0, slot = 0; i < layer.spec.input_count; ++i) {
    Ring& input = image.rings[layer.spec.inputs[i]];
    const int pixel = input.pixel;
    int16_t* to = &scratch.operands[slot];
    for_each_run(begin, end, input.width, [&](int row, int column, int count) {
      for (const uint8_t* from = input.row(first + row) + size_t(column) * pixel; count--; from += pixel, to += pitch)
        for (int c = 0; c < pixel; c += kPanel) store(to + c, load_16_bytes(from + c));
    });
    slot += pixel;
  }
  prepare_operands<Product>(layer, scratch, end - begin);
}

template <class Product>
void convolve_1x1(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  Ring& output = image.rings[layer.spec.output];
  const int shuffle = layer.spec.shuffle, pixel = output.pixel, per_phase = pixel / kPanel;
  gather_pixels<Product>(layer, image, scratch, output.first / shuffle, begin, end);
  for (int panel = 0; panel < layer.panels; ++panel) {
    multiply_panel<Product>(layer, scratch, end - begin, panel);
    const Requantiser requantise(layer, output, panel);
    const int phase = panel / per_phase;
    const int32_t* sums = scratch.sums.data();
    for_each_run(begin, end, output.width / shuffle, [&](int row, int column, int count) {
      uint8_t* to = output.row(output.first + row * shuffle + phase / shuffle) +
                    size_t(column * shuffle + phase % shuffle) * pixel + panel % per_phase * kPanel;
      for (; count--; sums += kPanel, to += shuffle * pixel)
        store(to, requantise(load<i32x8>(sums), load<i32x8>(sums + 8)));
    });
  }
}

// The last 1 x 1 convolution: writes the caller's class bytes, or logits as [class][line][sample].
template <class Product>
void classify(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const Ring& output = image.rings[layer.spec.output];
  const int count = end - begin, classes = output.spec.channels;
  const size_t start = (output.first - (image.position - output.spec.delay)) * output.width + begin;
  gather_pixels<Product>(layer, image, scratch, output.first, begin, end);
  float best[kBlock];
  int32_t winner[kBlock] = {};
  std::fill_n(best, kBlock, -std::numeric_limits<float>::infinity());
  for (int k = 0; k < classes; ++k) {
    if (k % kPanel == 0) multiply_panel<Product>(layer, scratch, count, k / kPanel);
    const int32_t* sums = &scratch.sums[k % kPanel];
    float logits[kBlock];
    for (int i = 0; i < kBlock; ++i) logits[i] = float(int32_t(uint32_t(sums[i * kPanel]) + layer.bias[k]));
    for (int i = 0; i < kBlock; ++i) {
      logits[i] *= layer.multiplier[k];
      winner[i] = logits[i] > best[i] ? k : winner[i];
      best[i] = logits[i] > best[i] ? logits[i] : best[i];
    }
    if (layer.spec.kind == kLogits)
      std::copy_n(logits, count, static_cast<float*>(image.output) + size_t(k) * image.lines * output.width + start);
  }
  if (layer.spec.kind == kClasses) std::copy_n(winner, count, static_cast<uint8_t*>(image.output) + start);
}
