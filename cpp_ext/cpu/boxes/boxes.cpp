// Non-maximum suppression, and RoIAlign over a channels-last pyramid with its gradient.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <type_traits>
#include <vector>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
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

// Bilinear sampling is separable, so each bin is a weighted run of cells along each axis.
struct Axis {
  std::vector<float> weights;  // [bins, cells], from cell `first` on
  std::vector<int> begin, end;
  int first = 0, cells = 0;

  void plan(float low, float high, int size, int bins, const Pooling& p) {
    const float step = (p.aligned ? high - low : std::max(high - low, 1.0f)) / bins;
    const auto inside = [&](float place) { return std::min(std::max(place, 0.0f), size - 1.0f); };
    // A box that is inverted, not finite or far larger than the map pools to zeros.
    const bool sane = step >= 0 && step <= 4.0f * size && std::isfinite(low);
    const int samples = !sane ? 0 : p.sampling_ratio ? p.sampling_ratio : int(std::ceil(step));
    first = sane ? int(inside(low)) : 0;
    cells = sane ? std::min(int(inside(low + step * bins)) + 3, size) - first : 0;
    weights.assign(size_t(bins) * cells, 0.0f);
    begin.assign(bins, cells);
    end.assign(bins, 0);
    for (int bin = 0; bin < bins; ++bin) {
      for (int sample = 0; sample < samples; ++sample) {
        const float place = low + bin * step + (sample + 0.5f) * step / samples;
        if (place < -1 || place > size) continue;
        const int cell = int(inside(place)) - first, next = std::min(cell + 1, cells - 1);
        const float share = inside(place) - (cell + first);
        weights[bin * cells + cell] += (1 - share) / samples;
        weights[bin * cells + next] += share / samples;
        begin[bin] = std::min(begin[bin], cell);
        end[bin] = next + 1;
      }
    }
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

template <typename T>
void add_scaled(float* __restrict to, const T* __restrict from, float weight, int64_t n, int zero) {
  for (int64_t i = 0; i < n; ++i) to[i] += weight * float(from[i] - zero);
}

template <typename T>
void pool(const Pooling& p, T* out) {
  Axis down, across;
  const int64_t channels = p.channels;
  std::vector<float> row, bins;
  for (int index = 0; index < p.count; ++index) {
    const T* corner = plan_box<T>(p, index, down, across);
    const int64_t pitch = p.levels[p.level[index]].width * channels;
    for (int y = 0; y < p.rows; ++y) {
      row.assign(across.cells * channels, 0.0f);
      bins.assign(p.columns * channels, 0.0f);
      for (int cell = down.begin[y]; cell < down.end[y]; ++cell) {
        const float weight = down.weights[y * down.cells + cell];
        add_scaled(row.data(), corner + cell * pitch, weight, row.size(), p.zero_point);
      }
      for (int x = 0; x < p.columns; ++x) {
        for (int cell = across.begin[x]; cell < across.end[x]; ++cell) {
          const float weight = across.weights[x * across.cells + cell];
          add_scaled(&bins[x * channels], &row[cell * channels], weight, channels, 0);
        }
      }
      // An average of uint8 values and their zero point needs no clamp.
      const float shift = std::is_integral_v<T> ? p.zero_point + 0.5f : 0.0f;
      out = std::transform(bins.begin(), bins.end(), out, [=](float v) { return T(v + shift); });
    }
  }
}

}  // namespace
}  // namespace swath

extern "C" {

SWATH_WIDE void swath_roi_align_float(const swath::Pooling* p, float* out) { swath::pool(*p, out); }

SWATH_WIDE void swath_roi_align_uint8(const swath::Pooling* p, uint8_t* out) {
  swath::pool(*p, out);
}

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
      for (int x = 0; x < p->columns; ++x, gradient += channels) {
        for (int cell = across.begin[x]; cell < across.end[x]; ++cell) {
          const float weight = across.weights[x * across.cells + cell];
          swath::add_scaled(&row[cell * channels], gradient, weight, channels, 0);
        }
      }
      for (int cell = down.begin[y]; cell < down.end[y]; ++cell) {
        const float weight = down.weights[y * down.cells + cell];
        swath::add_scaled(corner + cell * pitch, row.data(), weight, row.size(), 0);
      }
    }
  }
}

// `boxes` come best first. Writes the indices of at most `limit` survivors and returns their count.
SWATH_WIDE int32_t swath_nms(const float* boxes, const int32_t* groups, int32_t count,
                             float threshold, int32_t limit, int32_t* kept) {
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
