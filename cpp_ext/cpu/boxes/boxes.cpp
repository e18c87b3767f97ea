// Non-maximum suppression, RoIAlign over a channels-last pyramid with its gradient, and pasting.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <type_traits>
#include <vector>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SWATH_WIDE __attribute__((target_clones("arch=x86-64-v4", "avx2", "default"), flatten))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define SWATH_WIDE __attribute__((target_clones("avx2", "default"), flatten))
#else
#define SWATH_WIDE
#endif

namespace swath {

struct Level {
  void* values;  // [images, height, width, channels]
  int32_t height, width;
  float scale;
};

struct Pooling {
  const Level* levels;
  const float* boxes;
  const int32_t *image, *level;
  int32_t count, channels, rows, columns, sampling_ratio, aligned, zero_point;
};

namespace {

struct Tap {
  int cell;
  float weight;
};

// Bilinear sampling is separable, so each bin is a weighted sum of a few cells along each axis.
struct Axis {
  std::vector<Tap> taps;    // their cells count from `first`
  std::vector<int> starts;  // of each bin's taps, and the end of the last
  int first = 0, cells = 0;

  const Tap* begin(int bin) const { return taps.data() + starts[bin]; }
  const Tap* end(int bin) const { return taps.data() + starts[bin + 1]; }

  void plan(float low, float high, int size, int bins, const Pooling& p) {
    const float step = (p.aligned ? high - low : std::max(high - low, 1.0f)) / bins;
    const auto inside = [&](float place) { return std::min(std::max(place, 0.0f), size - 1.0f); };
    // A box that is inverted, not finite or far larger than the map pools to zeros.
    const bool sane = step >= 0 && step <= 4.0f * size && std::isfinite(low);
    const int samples = !sane ? 0 : p.sampling_ratio ? p.sampling_ratio : int(std::ceil(step));
    first = sane ? int(inside(low)) : 0;
    cells = 0;
    taps.clear();
    starts.assign(1, 0);
    for (int bin = 0; bin < bins; ++bin) {
      for (int sample = 0; sample < samples; ++sample) {
        const float place = low + bin * step + (sample + 0.5f) * step / samples;
        if (place < -1 || place > size) continue;
        const int cell = int(inside(place));
        const float share = inside(place) - cell;
        add(cell - first, (1 - share) / samples);
        add(std::min(cell + 1, size - 1) - first, share / samples);
      }
      starts.push_back(int(taps.size()));
    }
  }

  // Samples come in order, so a cell that the bin has already is one of its last two.
  void add(int cell, float weight) {
    cells = std::max(cells, cell + 1);
    const int count = int(taps.size());
    for (int at = std::max(count - 2, starts.back()); at < count; ++at)
      if (taps[at].cell == cell) return void(taps[at].weight += weight);
    taps.push_back({cell, weight});
  }
};

template <typename T>
T* plan_box(const Pooling& p, int index, Axis& down, Axis& across) {
  const Level& level = p.levels[p.level[index]];
  const auto edge = [&](int k) { return p.boxes[4 * index + k] * level.scale - 0.5f * p.aligned; };
  across.plan(edge(0), edge(2), level.width, p.columns, p);
  down.plan(edge(1), edge(3), level.height, p.rows, p);
  const int64_t row = int64_t(p.image[index]) * level.height + down.first;
  return static_cast<T*>(level.values) + (row * level.width + across.first) * p.channels;
}

void add_scaled(float* __restrict to, const float* __restrict from, float weight, int64_t n) {
  for (int64_t i = 0; i < n; ++i) to[i] += weight * from[i];
}

template <int kTaps, bool kAdds, typename T>
void weigh(float* __restrict to, const T* from, int64_t pitch, const Tap* taps, int64_t n, int zero) {
  const T* rows[kTaps];
  float weights[kTaps];
  for (int k = 0; k < kTaps; ++k) rows[k] = from + taps[k].cell * pitch, weights[k] = taps[k].weight;
  const float offset = zero;
  for (int64_t i = 0; i < n; ++i) {
    float sum = kAdds ? to[i] : 0.0f;
    for (int k = 0; k < kTaps; ++k) {
      const float term = weights[k] * (std::is_integral_v<T> ? float(rows[k][i]) - offset : float(rows[k][i]));
      sum = k || kAdds ? sum + term : term;
    }
    to[i] = sum;
  }
}

// One bin's sum of runs of `n` values. Two samples to a bin make at most four taps, in one pass.
template <typename T>
void sum_bin(float* to, const T* from, int64_t pitch, const Axis& axis, int bin, int64_t n, int zero) {
  const Tap *tap = axis.begin(bin), *end = axis.end(bin);
  switch (end - tap) {
    case 0: return void(std::fill_n(to, n, 0.0f));
    case 1: return weigh<1, false>(to, from, pitch, tap, n, zero);
    case 2: return weigh<2, false>(to, from, pitch, tap, n, zero);
    case 3: return weigh<3, false>(to, from, pitch, tap, n, zero);
    default: weigh<4, false>(to, from, pitch, tap, n, zero);
  }
  for (tap += 4; tap < end; ++tap) weigh<1, true>(to, from, pitch, tap, n, zero);
}

template <typename T>
void pool(const Pooling& p, T* out) {
  Axis down, across;
  const int64_t channels = p.channels;
  std::vector<float> row, bins(p.columns * channels);
  for (int index = 0; index < p.count; ++index) {
    const T* corner = plan_box<T>(p, index, down, across);
    const int64_t pitch = p.levels[p.level[index]].width * channels, length = across.cells * channels;
    row.resize(std::max<size_t>(row.size(), length));
    for (int y = 0; y < p.rows; ++y) {
      sum_bin(row.data(), corner, pitch, down, y, length, p.zero_point);
      for (int x = 0; x < p.columns; ++x) sum_bin(&bins[x * channels], row.data(), channels, across, x, channels, 0);
      // An average of uint8 values and their zero point needs no clamp.
      const float shift = std::is_integral_v<T> ? p.zero_point + 0.5f : 0.0f;
      out = std::transform(bins.begin(), bins.end(), out, [=](float v) { return T(v + shift); });
    }
  }
}

// The two cells around a place in a mask, counted from a blank one before it, and the second's share.
Tap tap_at(float place, int side) {
  if (!(place > -1 && place < side)) return {0, 0.0f};
  const float cell = std::floor(place);
  return {int(cell) + 1, place - cell};
}

}  // namespace
}  // namespace swath

extern "C" {

SWATH_WIDE void swath_roi_align_float(const swath::Pooling* p, float* out) { swath::pool(*p, out); }

SWATH_WIDE void swath_roi_align_uint8(const swath::Pooling* p, uint8_t* out) { swath::pool(*p, out); }

// Adds the gradient to the levels.
SWATH_WIDE void swath_roi_align_backward(const swath::Pooling* p, const float* gradient) {
  swath::Axis down, across;
  const int64_t channels = p->channels;
  std::vector<float> row;
  for (int index = 0; index < p->count; ++index) {
    float* corner = swath::plan_box<float>(*p, index, down, across);
    const int64_t pitch = p->levels[p->level[index]].width * channels;
    for (int y = 0; y < p->rows; ++y) {
      row.assign(across.cells * channels, 0.0f);
      for (int x = 0; x < p->columns; ++x, gradient += channels)
        for (const swath::Tap* tap = across.begin(x); tap < across.end(x); ++tap)
          swath::add_scaled(&row[tap->cell * channels], gradient, tap->weight, channels);
      for (const swath::Tap* tap = down.begin(y); tap < down.end(y); ++tap)
        swath::add_scaled(corner + tap->cell * pitch, row.data(), tap->weight, row.size());
    }
  }
}

// Stretches each square mask over its patch. `downs` and `acrosses` say where in its mask each line
// and sample of each patch lies, and `sizes` how many there are. The patches follow one another.
SWATH_WIDE void swath_paste(const float* masks, int32_t count, int32_t side, const int32_t* sizes, const float* downs,
                            const float* acrosses, float threshold, uint8_t* __restrict out) {
  std::vector<float> framed(side + 2, 0.0f), wide, shares;
  std::vector<int32_t> cells;
  for (int32_t index = 0; index < count; ++index, masks += side * side) {
    const int64_t lines = sizes[2 * index], samples = sizes[2 * index + 1];
    cells.resize(samples), shares.resize(samples), wide.assign((side + 2) * samples, 0.0f);
    for (int64_t x = 0; x < samples; ++x) {
      const swath::Tap tap = swath::tap_at(*acrosses++, side);
      cells[x] = tap.cell, shares[x] = tap.weight;
    }
    for (int row = 0; row < side; ++row) {
      std::copy_n(masks + row * side, side, &framed[1]);
      float* __restrict to = wide.data() + (row + 1) * samples;
      for (int64_t x = 0; x < samples; ++x)
        to[x] = framed[cells[x]] * (1 - shares[x]) + framed[cells[x] + 1] * shares[x];
    }
    for (int64_t y = 0; y < lines; ++y, out += samples) {
      const swath::Tap tap = swath::tap_at(*downs++, side);
      const float *above = wide.data() + tap.cell * samples, *below = above + samples;
      for (int64_t x = 0; x < samples; ++x) out[x] = above[x] * (1 - tap.weight) + below[x] * tap.weight >= threshold;
    }
  }
}

// `boxes` come best first. Writes the indices of at most `limit` survivors and returns their count.
SWATH_WIDE int32_t swath_nms(const float* boxes, const int32_t* groups, int32_t count, float threshold, int32_t limit,
                             int32_t* kept) {
  limit = std::min(limit, count);
  std::vector<float> x1(limit), y1(limit), x2(limit), y2(limit), areas(limit);
  std::vector<int32_t> group(limit);
  int32_t found = 0;
  for (int32_t index = 0; index < count && found < limit; ++index) {
    const float* box = boxes + 4 * index;
    const float left = box[0], top = box[1], right = box[2], bottom = box[3];
    const float area = (right - left) * (bottom - top);
    const int32_t own = groups[index];
    int32_t covered = 0;
    for (int32_t k = 0; k < found; ++k) {
      const float a = x1[k], b = y1[k], c = x2[k], d = y2[k];
      const float width = (c < right ? c : right) - (a > left ? a : left);
      const float height = (d < bottom ? d : bottom) - (b > top ? b : top);
      const float shared = width * height;
      const bool close = shared > threshold * (area + areas[k] - shared);
      covered |= (group[k] == own) & (width > 0) & (height > 0) & close;
    }
    if (covered) continue;
    x1[found] = left, y1[found] = top, x2[found] = right, y2[found] = bottom;
    areas[found] = area, group[found] = own;
    kept[found++] = index;
  }
  return found;
}

}  // extern "C"
