// Convolutions on 16-bit operands.
//
// This is Winograd's F(4 x 4), or F(2 x 4) on thin strips, in integers: a quarter of the
// multiplications, and the very same result as a direct INT8 convolution. Transformed inputs and
// weights fit 16 bits. The 32-bit sums may wrap, but they equal 576 (or 48) times the true sum
// modulo 2^32; the odd factor has an inverse there, which leaves the true sum in the upper 26 bits.
// A layer's inputs are taken in passes whose weights prove that no input can need more.
//
// A 7 x 7 window with a stride of 2 is four windows of 3 or 4 taps a side, each over one phase of the
// input. The same 36 points give 3 x 3 outputs of those, for 121 multiplications in place of 441.

constexpr int points_for(int outputs) { return outputs == 2 ? 4 : 6; }

// The one-dimensional transforms for M outputs, in place.
template <int M, class V>
SWATH_INLINE void transform_input(V* d) {
  if constexpr (M > 2) {
    const V a = d[4] - (d[2] << 2), b = d[3] - (d[1] << 2), c = d[4] - d[2], e = d[3] - d[1];
    d[0] = ((d[0] - d[2]) << 2) + c;
    d[5] = d[5] - d[3] - (e << 2);
    d[1] = a + b, d[2] = a - b, d[3] = c + (e + e), d[4] = c - (e + e);
  } else {
    const V a = d[1], b = d[2];
    d[0] -= b, d[1] = a + b, d[2] = b - a, d[3] = a - d[3];
  }
}

template <int M>
SWATH_INLINE void transform_output(Sums* m) {
  const Sums sum = m[1] + m[2], difference = m[1] - m[2];
  if constexpr (M == 4) {
    const Sums far_sum = m[3] + m[4], far_difference = m[3] - m[4], twice = far_difference + far_difference;
    m[0] += sum + far_sum;
    m[1] = difference + twice;
    m[2] = sum + (far_sum << 2);
    m[3] = difference + ((twice + m[5]) << 2);
  } else if constexpr (M == 3) {
    const Sums far_sum = m[3] + m[4], far_difference = m[3] - m[4];
    m[0] += (sum << 2) + far_sum;
    m[1] = (difference << 2) + far_difference + far_difference;
    m[2] = (sum + far_sum + m[5]) << 2;
  } else {
    m[0] += sum;
    m[1] = difference - m[3];
  }
}

// With kRepeated a row's six pixels are a, b, b, c, c and d, and nothing is left at the third point.
template <int M, bool kRepeated, class V>
SWATH_INLINE void gather_tile(const uint8_t* const* rows, ptrdiff_t start, ptrdiff_t step, int16_t* to,
                              ptrdiff_t plane) {
  constexpr int N = points_for(M);
  V half[N][6];
  SWATH_UNROLL
  for (int y = 0; y < N; ++y) {
    V d[6];
    SWATH_UNROLL
    for (int x = 0; x < 6; ++x) d[x] = widen<V>(rows[y] + start + (kRepeated ? (x + 1) / 2 : x) * step);
    transform_input<4>(d);
    SWATH_UNROLL
    for (int x = 0; x < 6; ++x) half[y][x] = d[x];
  }
  SWATH_UNROLL
  for (int x = 0; x < 6; ++x, to += plane) {
    if (kRepeated && x == 2) continue;
    V d[N];
    SWATH_UNROLL
    for (int y = 0; y < N; ++y) d[y] = half[y][x];
    transform_input<M>(d);
    SWATH_UNROLL
    for (int y = 0; y < N; ++y) store(to + 6 * y * plane, d[y]);
    asm("" : "+r"(to));  // or compilers keep all 36 addresses, on the stack
  }
}

// `count` tiles in a row, whose first pixels are `advance` bytes apart.
template <int M, bool kRepeated>
__attribute__((noinline)) void gather_tiles(const uint8_t* const* given, ptrdiff_t start, ptrdiff_t step,
                                            ptrdiff_t advance, int count, int channels, int16_t* to, const Pass& pass) {
  const uint8_t* rows[points_for(M)];
  std::copy_n(given, points_for(M), rows);
  const ptrdiff_t plane = pass.plane, pitch = pass.pitch;
  for (; count--; start += advance, to += pitch) {
    int c = 0;
    for (; c + 2 * kLanes <= channels; c += 2 * kLanes)
      gather_tile<M, kRepeated, Words>(rows, start + c, step, to + c, plane);
    if (kLanes == kPanel && c < channels) gather_tile<M, kRepeated, i16x16>(rows, start + c, step, to + c, plane);
  }
}

// Calls visit(image, first row, first column, tiles) for each run of tiles [begin, end) in one row.
template <int M, class Visit>
SWATH_INLINE void for_each_tile_run(const Image& image, const Ring& output, int begin, int end, Visit visit) {
  constexpr int W = M == 3 ? 3 : kTileWidth;
  const int down = ceil_div(output.rows / image.stacked, M);
  for_each_run(begin, end, ceil_div(output.width, W), [&](int row, int column, int count) {
    visit(row / down, output.first + row % down * M, column * W, count);
  });
}

template <int M>
void gather_source(const Layer& layer, const Pass& pass, const Source& source, Image& image, int16_t* to,
                   const Work& work) {
  constexpr int S = M == 3 ? 2 : 1, kAdvance = M == 3 ? 6 : kTileWidth;
  Ring &input = image.rings[source.input], &output = image.rings[layer.spec.output];
  const bool repeated = repeats(layer.spec, input.spec, output.spec);
  const int pixel = input.pixel, channels = round_up(source.channels, kPanel);
  for_each_tile_run<M>(image, output, work.begin, work.end, [&](int item, int64_t top, int column, int count) {
    // In a tile that overhangs the strip some rows are stale; no kept output depends on them.
    const uint8_t* rows[6];
    for (int y = 0; y < points_for(M); ++y)
      rows[y] = input.row(item, ((top + y) * S + source.top) >> repeated) + source.first;
    if constexpr (M != 3) {
      if (repeated) gather_tiles<M, true>(rows, (column / 2 - 1) * pixel, pixel, 2 * pixel, count, channels, to, pass);
      else gather_tiles<M, false>(rows, (column - 1) * pixel, pixel, kAdvance * pixel, count, channels, to, pass);
      to += count * pass.pitch;
      return;
    }
    for (int left = column * S + source.left, done; count;
         count -= done, left += done * kAdvance, to += done * pass.pitch) {
      const int room = input.width - (left + 5 * S);
      done = left < -1 || room < 0 ? 0 : std::min(count, room / kAdvance + 1);
      gather_tiles<M, false>(rows, left * pixel, S * pixel, kAdvance * pixel, done, channels, to, pass);
      if (done) continue;
      // This tile goes beyond the ring's margins.
      uint8_t patch[6][6][kWidestVector];
      const uint8_t* copies[6];
      for (int y = 0; y < 6; copies[y] = patch[y][0], ++y)
        for (int x = 0, at = left; x < 6; ++x, at += S)
          std::memcpy(patch[y][x], at >= 0 && at < input.width ? rows[y] + at * pixel : input.outside(), channels);
      gather_tiles<M, false>(copies, 0, kWidestVector, 0, done = 1, channels, to, pass);
    }
  });
}

// Calls put(y, sum) for each row of a tile, where sum(x, part) gives the true sums. With kScaled they
// hold the `bias`, and are not shifted down: see scale_bias in pack_winograd.cpp.
template <int M, bool kScaled, class Put>
SWATH_INLINE void scatter_tile(const int32_t* sums, const Ints* bias, Put put) {
  constexpr uint32_t kInverse = M > 2 ? 0x38E38E39u : 0xAAAAAAABu;  // of 9 and of 3
  constexpr int kShift = kScaled ? 0 : M > 2 ? 6 : 4, N = points_for(M), W = M == 3 ? 3 : kTileWidth;
  Sums half[M][kParts][6];
  SWATH_UNROLL
  for (int x = 0; x < 6; ++x) SWATH_UNROLL
  for (int part = 0; part < kParts; ++part) {
    Sums m[N];
    SWATH_UNROLL
    for (int y = 0; y < N; ++y) m[y] = load<Sums>(sums + (6 * y + x) * kSumPlane + kLanes * part);
    if (kScaled && x == 1) m[1] += Sums(bias[part]);
    transform_output<M>(m);
    SWATH_UNROLL
    for (int y = 0; y < M; ++y) half[y][part][x] = m[y];
  }
  SWATH_UNROLL
  for (int y = 0; y < M; ++y) {
    SWATH_UNROLL
    for (int part = 0; part < kParts; ++part) transform_output<W>(half[y][part]);
    put(y, [&](int x, int part) { return Ints(half[y][part][std::min(x, W - 1)] * kInverse) >> kShift; });
  }
}

// One panel of a pass that is not the last.
template <int M>
__attribute__((noinline)) void keep_totals(const int32_t* sums, int32_t* totals, int count, bool first) {
  for (; count--; sums += kPanel, totals += kTilePixels * kPanel)
    scatter_tile<M, false>(sums, nullptr, [&](int y, auto sum) {
      SWATH_UNROLL
      for (int x = 0; x < kTileWidth; ++x) SWATH_UNROLL
      for (int part = 0; part < kParts; ++part) {
        int32_t* to = totals + (y * kTileWidth + x) * kPanel + part * kLanes;
        store(to, first ? sum(x, part) : sum(x, part) + load<Ints>(to));
      }
    });
}

// One panel of the last pass. Without kScaled, `totals` are those of the passes before, if any.
template <int M, bool kScaled>
__attribute__((noinline)) void scatter_tiles(const Layer& layer, Image& image, const int32_t* sums,
                                             const int32_t* totals, int panel, const Work& work) {
  constexpr int W = M == 3 ? 3 : kTileWidth;
  Ring& output = image.rings[layer.spec.output];
  const int64_t bottom = output.first + output.rows / image.stacked;
  for_each_tile_run<M>(image, output, work.begin, work.end, [&](int item, int64_t top, int column, int count) {
    const Requantiser requantise(layer, output, panel);
    const ptrdiff_t pixel = output.pixel;
    uint8_t* rows[M];
    for (int y = 0; y < M; ++y) rows[y] = output.row(item, top + y) + panel * kPanel;
    const int height = int(std::min<int64_t>(M, bottom - top)), width = output.width;
    const int32_t *from = sums, *before = totals;
    sums += count * kPanel, totals += totals ? count * kTilePixels * kPanel : 0;
    for (; count--; column += W, from += kPanel) {
      // A tile that overhangs goes by way of a copy, so that the others' stores need no tests.
      uint8_t spare[M][W][kPanel];
      const bool whole = height == M && column + W <= width;
      const ptrdiff_t step = whole ? pixel : kPanel;
      scatter_tile<M, kScaled>(from, requantise.bias, [&](int y, auto sum) {
        auto value = [&](int x, int part) {
          if (kScaled) return to_float(sum(x, part)) * requantise.multiplier[part];
          return requantise.scaled(
              before ? sum(x, part) + load<Ints>(before + (y * kTileWidth + x) * kPanel + part * kLanes) : sum(x, part),
              part);
        };
        uint8_t* to = whole ? rows[y] + column * pixel : spare[y][0];
        quantise_four(value, requantise.zero_point, requantise.floor, requantise.ceiling[0], [&](int x, u8x16 bytes) {
          if (x < W) store(to + x * step, bytes);
        });
      });
      if (!kScaled && before) before += kTilePixels * kPanel;
      if (whole) continue;
      for (int y = 0; y < height; ++y)
        for (int x = 0; x < std::min(W, width - column); ++x)
          std::memcpy(rows[y] + (column + x) * pixel, spare[y][x], kPanel);
    }
  });
}

// A strip's rings outgrow the caches. Fetches where this block's results go, and the next one's input.
template <int M>
void plan_fetches(const Layer& layer, Image& image, Fetcher& fetcher, const Work& work) {
  constexpr int W = M == 3 ? 3 : kTileWidth;
  const SwathLayer& spec = layer.spec;
  Ring& output = image.rings[spec.output];
  fetcher.clear();
  if (work.last_panel - work.first_panel < layer.panels) return;
  for_each_tile_run<M>(image, output, work.begin, work.end, [&](int item, int64_t top, int column, int count) {
    for (int y = 0; y < M; ++y)
      fetcher.add(output.row(item, top + y) + size_t(column) * output.pixel, size_t(count) * W * output.pixel);
  });
  for (int i = 0; i < spec.input_count; ++i) {
    Ring& input = image.rings[spec.inputs[i]];
    const int halved = repeats(spec, input.spec, output.spec);
    const size_t pixel = input.pixel * spec.stride >> halved;
    for_each_tile_run<M>(image, output, work.end, work.next_end, [&](int item, int64_t top, int column, int count) {
      const int64_t first = top * spec.stride - spec.top, last = first + (M - 1) * spec.stride + spec.height - 1;
      for (int64_t y = first >> halved; y <= last >> halved; ++y)
        fetcher.add(input.row(item, y) + column * pixel, count * W * pixel);
    });
  }
}

using Multiply = void (*)(const Layer&, const Pass&, Scratch&, int count, int panel, int panels, bool first);

template <int M>
void convolve_tiles(const Layer& layer, Image& image, Scratch& scratch, const Work& work, Multiply multiply) {
  const int count = work.end - work.begin;
  plan_fetches<M>(layer, image, scratch.fetcher, work);
  scratch.fetcher.spread_over(int(layer.passes.size()) * layer.points() *
                              ceil_div(work.last_panel - work.first_panel, kPanelsAtOnce));
  for (const Pass& pass : layer.passes) {
    const bool first = &pass == &layer.passes.front(), last = &pass == &layer.passes.back();
    for (const Source& source : pass.sources)
      gather_source<M>(layer, pass, source, image, &scratch.operands[source.slot], work);
    for (int panel = work.first_panel; panel < work.last_panel; ++panel) {
      const int done = panel - work.first_panel;
      if (done % kPanelsAtOnce == 0)
        multiply(layer, pass, scratch, count, panel, std::min(kPanelsAtOnce, work.last_panel - panel), !done);
      const int32_t* sums = &scratch.sums[done % kPanelsAtOnce * kPanelSums];
      int32_t* totals = first && last ? nullptr : &scratch.totals[size_t(done) * count * kTilePixels * kPanel];
      if (!last) keep_totals<M>(sums, totals, count, first);
      else
        (layer.scaled_bias ? scatter_tiles<M, true> : scatter_tiles<M, false>)(layer, image, sums, totals, panel, work);
    }
  }
}

// A `Rival`, unless it is void, is a second product on the same weights.
template <class Product, class Rival>
void convolve_in_tiles(const Layer& layer, Image& image, Scratch& scratch, const Work& work) {
  const auto convolve = layer.tile_rows == 4   ? convolve_tiles<4>
                        : layer.tile_rows == 3 ? convolve_tiles<3>
                                               : convolve_tiles<2>;
  if constexpr (std::is_void_v<Rival>) convolve(layer, image, scratch, work, multiply_panels<Product>);
  else
    scratch.autotuner.run(
        layer.spec.output, (work.end - work.begin) * (work.last_panel - work.first_panel), [&](bool second) {
          convolve(layer, image, scratch, work, second ? multiply_panels<Rival> : multiply_panels<Product>);
        });
}
