// Squeeze-and-excitation over a window of cells. In tile mode one cell is the whole tile.

constexpr int kGateBatch = 4;  // cells that share one pass over the dense layers' weights

inline void sum_cells(const Layer& layer, Image& image, int begin, int end) {
  Ring &input = image.rings[layer.spec.inputs[0]], &output = image.rings[layer.spec.output];
  const int cell = output.spec.rate / input.spec.rate, pixel = input.pixel;
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    uint8_t* sums = output.row(output.first + row) + size_t(column) * output.pixel;
    std::memset(sums, 0, size_t(count) * output.pixel);
    for (int y = 0; y < cell; ++y) {
      const uint8_t* from = input.row((output.first + row) * cell + y) + size_t(column) * cell * pixel;
      for (int i = 0; i < count; ++i, from += cell * pixel)
        for (int c = 0; c < pixel; c += 8) {
          uint8_t* to = sums + 4 * (i * pixel + c);
          i32x8 sum = load<i32x8>(to);
          for (int x = 0; x < cell; ++x) sum += load_8_bytes(from + x * pixel + c);
          store(to, sum);
        }
    }
  });
}

// Rows of `from` and `to` are `pitch` apart.
inline void apply_dense(const Dense& dense, const float* from, float* to, int pitch) {
  const float* weight = dense.weight.data();
  for (int o = 0; o < dense.outputs; o += kPanel) {
    f32x8 sum[kGateBatch][2];
    SWATH_UNROLL for (int b = 0; b < kGateBatch; ++b)
      sum[b][0] = load<f32x8>(&dense.bias[o]), sum[b][1] = load<f32x8>(&dense.bias[o + 8]);
    for (int i = 0; i < dense.inputs; ++i, weight += kPanel)
      SWATH_UNROLL for (int b = 0; b < kGateBatch; ++b) {
        sum[b][0] += load<f32x8>(weight) * from[b * pitch + i];
        sum[b][1] += load<f32x8>(weight + 8) * from[b * pitch + i];
      }
    SWATH_UNROLL for (int b = 0; b < kGateBatch; ++b)
      store(to + b * pitch + o, sum[b][0]), store(to + b * pitch + o + 8, sum[b][1]);
  }
}

// exp(-x) = 2^n * 2^f with |f| <= 1/2, and 2^f from its Taylor series: good to 2e-7.
SWATH_INLINE f32x8 sigmoid(const f32x8& x) {
  f32x8 power = x * -1.44269504f;
  power = power > 100.0f ? f32x8{} + 100.0f : power;
  power = power < -100.0f ? f32x8{} - 100.0f : power;
  const i32x8 whole = __builtin_convertvector(power + 127.5f, i32x8);
  const f32x8 f = (power - to_float(whole - 127)) * 0.693147181f;
  f32x8 series = f32x8{} + 1.0f;
  SWATH_UNROLL for (int term = 6; term > 0; --term) series = series * f * (1.0f / term) + 1.0f;
  return 1.0f / (1.0f + series * f32x8(whole << 23));
}

// Means over the windows of `count` cells in a row, in real units. The window ends where the image does.
inline void window_means(const Layer& layer, Ring& cells, const Ring& input, int64_t row, int column,
                         int count, float* means, int pitch) {
  const int reach = layer.spec.reach, cell = cells.spec.rate / input.spec.rate;
  const int64_t top = std::max<int64_t>(row - reach, 0), bottom = std::min(row + reach + 1, cells.height);
  std::fill_n(means, count * pitch, 0.0f);
  for (int64_t y = top; y < bottom; ++y) {
    const uint8_t* sums = cells.row(y);
    for (int c = 0; c < input.pixel; c += 8) {
      auto at = [&](int x) { return load<i32x8>(sums + size_t(x) * cells.pixel + 4 * c); };
      i32x8 running = {};
      for (int x = std::max(column - reach, 0); x < std::min(column + reach, cells.width); ++x) running += at(x);
      for (int x = column; x < column + count; ++x) {
        if (x + reach < cells.width) running += at(x + reach);
        float* to = means + (x - column) * pitch + c;
        store(to, load<i32x8>(to) + running);  // still integers
        if (x >= reach) running -= at(x - reach);
      }
    }
  }
  for (int x = column; x < column + count; ++x) {
    const int columns = std::min(x + reach + 1, cells.width) - std::max(x - reach, 0);
    const float share = 1.0f / (float(bottom - top) * columns * cell * cell);
    float* mean = means + (x - column) * pitch;
    for (int c = 0; c < input.pixel; c += 8)
      store(mean + c, (to_float(load<i32x8>(mean + c)) * share - float(input.spec.zero)) * layer.spec.input_scale);
  }
}

inline void apply_gate(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const SwathLayer& spec = layer.spec;
  Ring &input = image.rings[spec.inputs[0]], &cells = image.rings[spec.inputs[1]];
  Ring& output = image.rings[spec.output];
  const int cell = cells.spec.rate / input.spec.rate, pixel = input.pixel;
  const int pitch = std::max(layer.squeeze.outputs, layer.excite.outputs), input_zero = input.spec.zero;
  const int16_t zero = int16_t(output.spec.zero);
  float *hidden = scratch.floats.data(), *gates = hidden + kGateBatch * pitch;
  for_each_run(begin, end, cells.width, [&](int row, int column, int count) {
    const int64_t top = output.first + row * cell;
    window_means(layer, cells, input, top / cell, column, count, gates, pitch);
    for (int i = 0; i < count; i += kGateBatch) {
      apply_dense(layer.squeeze, gates + i * pitch, hidden, pitch);
      for (int b = 0; b < kGateBatch; ++b)
        for (int c = 0; c < spec.hidden; ++c) {
          float& value = hidden[b * pitch + c];
          value = std::max(value, 0.0f) + std::min(value, 0.0f) * layer.slope[c];
        }
      apply_dense(layer.excite, hidden, gates + i * pitch, pitch);
    }
    for (int i = 0; i < count; ++i)
      for (float* gate = gates + i * pitch; gate < gates + i * pitch + pixel; gate += 8)
        store(gate, sigmoid(load<f32x8>(gate)) * (spec.input_scale / spec.output_scale));
    for (int y = 0; y < cell; ++y) {
      const uint8_t* from = input.row(top + y) + size_t(column) * cell * pixel;
      uint8_t* to = output.row(top + y) + size_t(column) * cell * pixel;
      for (const float* gate = gates; gate < gates + count * pitch; gate += pitch)
        for (int x = 0; x < cell; ++x, from += pixel, to += pixel)
          for (int c = 0; c < pixel; c += kPanel) {
            const f32x8 low = to_float(load_8_bytes(from + c) - input_zero) * load<f32x8>(gate + c);
            const f32x8 high = to_float(load_8_bytes(from + c + 8) - input_zero) * load<f32x8>(gate + c + 8);
            store(to + c, quantise(low, high, zero, u8x16{}));
          }
    }
  });
}
