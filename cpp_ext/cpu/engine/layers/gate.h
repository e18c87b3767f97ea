// Squeeze-and-excitation over a window of cells. In tile mode one cell is the whole tile.

constexpr int kGateBatch = 8 / kParts;  // cells that share one pass over the dense layers' weights
constexpr int kGateAhead = 2048;        // bytes. The rows have waited so long that they have left the caches

inline void sum_cells(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const uint8_t** rows = scratch.pointers.data();
  Ring &input = image.rings[layer.spec.inputs[0]], &output = image.rings[layer.spec.output];
  const int cell = output.spec.stride / input.spec.stride, pixel = input.pixel;
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    uint8_t* sums = output.row(output.first + row) + size_t(column) * output.pixel;
    for (int y = 0; y < cell; ++y) rows[y] = input.row((output.first + row) * cell + y) + size_t(column) * cell * pixel;
    for (int i = 0; i < count; ++i) {
      auto add = [&](int c, auto parts) {
        constexpr int N = decltype(parts)::value;
        Ints sum[N] = {};
        for (int y = 0; y < cell; ++y)
          for (const uint8_t *from = rows[y] + size_t(i) * cell * pixel + c, *last = from + cell * pixel; from < last;
               from += pixel) {
            __builtin_prefetch(from + kGateAhead / 2);
            SWATH_UNROLL
            for (int n = 0; n < N; ++n) sum[n] += widen<Ints>(from + n * kLanes);
          }
        SWATH_UNROLL
        for (int n = 0; n < N; ++n) store(sums + 4 * (i * pixel + c) + n * sizeof(Ints), sum[n]);
      };
      int c = 0;
      for (; c + 4 * kLanes <= pixel; c += 4 * kLanes) add(c, std::integral_constant<int, 4>{});
      for (; c < pixel; c += kLanes) add(c, std::integral_constant<int, 1>{});
    }
  });
}

// P panels of outputs from `first` on, for B rows of `from` and `to`, `pitch` apart.
template <int B, int P>
SWATH_INLINE void apply_panels(const Dense& dense, int first, const float* from, float* to, ptrdiff_t pitch) {
  const ptrdiff_t inputs = dense.inputs;
  const float* weight = &dense.weight[first * inputs];
  Floats sum[B][P * kParts];
  SWATH_UNROLL
  for (int b = 0; b < B; ++b) SWATH_UNROLL
  for (int n = 0; n < P * kParts; ++n) sum[b][n] = load<Floats>(&dense.bias[first + kLanes * n]);
  for (ptrdiff_t i = 0; i < inputs; ++i, weight += kPanel) SWATH_UNROLL
  for (int b = 0; b < B; ++b) SWATH_UNROLL
  for (int n = 0; n < P * kParts; ++n)
    sum[b][n] = fused(load<Floats>(weight + n / kParts * inputs * kPanel + n % kParts * kLanes),
                      from[b * pitch + i] - Floats{}, sum[b][n]);
  SWATH_UNROLL
  for (int b = 0; b < B; ++b) SWATH_UNROLL
  for (int n = 0; n < P * kParts; ++n) store(to + b * pitch + first + kLanes * n, sum[b][n]);
}

template <int B>
void apply_dense(const Dense& dense, const float* from, float* to, int pitch) {
  constexpr int P = kParts == 1 ? 2 : 1;
  int first = 0;
  for (; first + P * kPanel <= dense.outputs; first += P * kPanel) apply_panels<B, P>(dense, first, from, to, pitch);
  if (first < dense.outputs) apply_panels<B, 1>(dense, first, from, to, pitch);
}

// From `count` cells' means to their gates' logits, in place.
template <int B = kGateBatch>
void apply_perceptron(const Layer& layer, float* values, float* hidden, int pitch, int count) {
  for (; count >= B; count -= B, values += B * pitch) {
    apply_dense<B>(layer.squeeze, values, hidden, pitch);
    for (int b = 0; b < B; ++b)
      for (int c = 0; c < layer.squeeze.outputs; c += kLanes) {
        const Floats value = load<Floats>(hidden + b * pitch + c);
        store(hidden + b * pitch + c, value > 0 ? value : value * load<Floats>(&layer.slope[c]));
      }
    apply_dense<B>(layer.excite, hidden, values, pitch);
  }
  if constexpr (B > 1) apply_perceptron<B / 2>(layer, values, hidden, pitch, count);
}

// Means over the windows of `count` cells in a row, in real units. The window ends where the image does.
inline void window_means(const Layer& layer, Ring& cells, const Ring& input, int64_t row, int column, int count,
                         Scratch& scratch, float* means, int pitch) {
  const int reach = layer.spec.reach, cell = cells.spec.stride / input.spec.stride, pixel = input.pixel;
  const int64_t top = std::max<int64_t>(row - reach, 0), bottom = std::min(row + reach + 1, cells.height);
  const int left = std::max(column - reach, 0), right = std::min(column + count + reach, cells.width);
  const int values = (right - left) * pixel;
  const uint8_t** rows = scratch.pointers.data();
  int32_t* const columns = scratch.columns.data();
  const int height = int(bottom - top);
  for (int y = 0; y < height; ++y) rows[y] = cells.row(top + y) + size_t(left) * cells.pixel;
  for (int i = 0; i < values; i += kPanel) {
    Ints sum[kParts] = {};
    for (int y = 0; y < height; ++y) {
      __builtin_prefetch(rows[y] + 4 * i + kGateAhead / 4);
      SWATH_UNROLL
      for (int part = 0; part < kParts; ++part) sum[part] += load<Ints>(rows[y] + 4 * (i + part * kLanes));
    }
    store(columns + i, sum);
  }
  float share[kBlock];
  for (int x = column; x < column + count; ++x)
    share[x - column] =
        1.0f / (float(bottom - top) * (std::min(x + reach + 1, right) - std::max(x - reach, 0)) * cell * cell);
  const float zero_point = float(input.spec.zero_point), scale = input.spec.scale;
  for (int c = 0; c < pixel; c += kLanes) {
    auto at = [&](int x) { return load<Ints>(columns + (x - left) * pixel + c); };
    Ints running = {};
    for (int x = left; x < std::min(column + reach, right); ++x) running += at(x);
    for (int x = column; x < column + count; ++x) {
      if (x + reach < right) running += at(x + reach);
      store(means + (x - column) * pitch + c, (to_float(running) * share[x - column] - zero_point) * scale);
      if (x >= reach) running -= at(x - reach);
    }
  }
}

inline void apply_gate(const Layer& layer, Image& image, Scratch& scratch, int begin, int end) {
  const SwathLayer& spec = layer.spec;
  Ring &input = image.rings[spec.inputs[0]], &cells = image.rings[spec.inputs[1]];
  Ring& output = image.rings[spec.output];
  const int cell = cells.spec.stride / input.spec.stride, pixel = input.pixel;
  const int pitch = std::max(layer.squeeze.outputs, layer.excite.outputs), input_zero = input.spec.zero_point;
  const int zero_point = output.spec.zero_point;
  float *hidden = scratch.floats.data(), *gates = hidden + kGateBatch * pitch;
  for_each_run(begin, end, cells.width, [&](int row, int column, int count) {
    const int64_t top = output.first + row * cell;
    window_means(layer, cells, input, top / cell, column, count, scratch, gates, pitch);
    apply_perceptron(layer, gates, hidden, pitch, count);
    for (int i = 0; i < count; ++i)
      for (float* gate = gates + i * pitch; gate < gates + i * pitch + pixel; gate += kLanes)
        store(gate, sigmoid(load<Floats>(gate)) * (input.spec.scale / output.spec.scale));
    for (int y = 0; y < cell; ++y) {
      const uint8_t* from = input.row(top + y) + size_t(column) * cell * pixel;
      uint8_t* to = output.row(top + y) + size_t(column) * cell * pixel;
      for (const float* gate = gates; gate < gates + count * pitch; gate += pitch)
        for (int x = 0; x < cell; ++x, from += pixel, to += pixel) {
          auto gated = [&](int c) { return to_float(widen<Ints>(from + c) - input_zero) * load<Floats>(gate + c); };
          int c = 0;
          for (; c + 4 * kPanel <= pixel; c += 4 * kPanel) {
            __builtin_prefetch(from + c + kGateAhead), __builtin_prefetch(to + c + kGateAhead);
            store_four(
                to + c, [&](int i, int part) { return gated(c + i * kPanel + part * kLanes); }, zero_point, 0, 255);
          }
          for (; c < pixel; c += kPanel) {
            Floats panel[kParts];
            SWATH_UNROLL
            for (int part = 0; part < kParts; ++part) panel[part] = gated(c + part * kLanes);
            store(to + c, quantise(panel, zero_point, 0));
          }
        }
    }
  });
}
