// RoIAlign with average pooling over a whole pyramid in one launch.
// Boxes are x1, y1, x2, y2 in image pixels; each names its image and level. A box with either out
// of range, or with a corner that is not a number or is absurdly far off, gives zeros.
#pragma once

#include "layouts.cuh"

namespace swath::roi_align {

enum Input { kBoxes, kImage, kLevel, kScales, kFirstLevel };
enum Field { kHeight, kWidth, kSampling, kAligned, kInputScale, kOutputScale };

constexpr int kThreads = 256;
constexpr float kFarthest = 1 << 22;

// The channels that a thread takes. They share the work of placing each sample.
template <class T, bool Vectorised>
constexpr int kHeld = Vectorised ? kGroup<T> : 8;

template <class T>
struct Levels {
  Map<T> maps[kMaxLevels];
  int height[kMaxLevels], width[kMaxLevels];
  int count, images;
};

struct Grid {
  int height, width, sampling;
  bool aligned;
};

// The samples of one bin along one axis. Only `begin` to `end` can touch the map.
struct Samples {
  float start, bin;
  int count, begin, end;

  __device__ Samples(float low, float high, int index, int bins, int size, const Grid& grid) {
    const float length = grid.aligned ? high - low : fmaxf(high - low, 1.0f);
    bin = length / bins;
    start = low + index * bin;
    count = grid.sampling > 0 ? grid.sampling : max(0, static_cast<int>(ceilf(bin)));
    begin = 0, end = count;
    if (grid.sampling == 0 && count > 1) {
      // Keeps the cost of a box far larger than the image to that of the image.
      const float density = count / bin;
      begin = max(0, static_cast<int>((-1 - start) * density) - 2);
      end = min(count, static_cast<int>((size - start) * density) + 2);
    }
  }

  __device__ float at(int index) const { return start + (index + 0.5f) * bin / count; }
};

// The two pixels about a position, and the second one's weight.
struct Between {
  int low, high;
  float share;

  __device__ Between(float position, int size) {
    position = fminf(fmaxf(position, 0.0f), size - 1.0f);
    low = static_cast<int>(position);
    high = min(low + 1, size - 1);
    share = position - low;
  }
};

// blockIdx.x is the box. Neighbouring threads take neighbouring groups of channels and then
// neighbouring bins, so that their reads fall in the same cache lines and their writes coalesce.
template <class T, class U, bool Vectorised>
__global__ void __launch_bounds__(kThreads, 3)
    align(const __grid_constant__ Levels<T> levels, const float* __restrict__ boxes, const int* __restrict__ box_image,
          const int* __restrict__ box_level, const float* __restrict__ scales, Grid grid, Walk walk, float gain,
          Map<U> y) {
  constexpr int N = kHeld<T, Vectorised>;
  const int box = blockIdx.x, index = blockIdx.y * kThreads + threadIdx.x;
  const int channel = walk.group(index, y.plane) * N, bin = walk.pixel(index, y.plane);
  if (channel >= y.padded) return;

  const int image = box_image[box], level = box_level[box];
  bool real = image >= 0 && image < levels.images && level >= 0 && level < levels.count;
  float corners[4];
#pragma unroll
  for (int k = 0; k < 4; ++k) {
    // Rounded on its own: fused, the product could tip the adaptive count of samples.
    corners[k] = __fmul_rn(boxes[box * 4 + k], scales[real ? level : 0]);
    corners[k] -= grid.aligned ? 0.5f : 0.0f;
    real = real && fabsf(corners[k]) < kFarthest;
  }

  float sums[N] = {}, weight = 0;
  if (real && channel < y.channels) {
    const int height = levels.height[level], width = levels.width[level];
    const Map<T> x = levels.maps[level];
    const Samples down(corners[1], corners[3], bin / grid.width, grid.height, height, grid);
    const Samples across(corners[0], corners[2], bin % grid.width, grid.width, width, grid);
    weight = gain / fmaxf(static_cast<float>(down.count) * across.count, 1.0f);
    for (int i = down.begin; i < down.end; ++i) {
      if (down.at(i) < -1 || down.at(i) > height) continue;
      const Between row(down.at(i), height);
#pragma unroll 1
      for (int j = across.begin; j < across.end; ++j) {
        if (across.at(j) < -1 || across.at(j) > width) continue;
        const Between column(across.at(j), width);
        const float right = column.share, left = 1 - right, below = row.share, above = 1 - below;
        const auto add = [&](int pixel, float share) {
          float values[N];
          x.template read<Vectorised>(image, channel, pixel, values);
#pragma unroll
          for (int k = 0; k < N; ++k) sums[k] += share * values[k];
        };
        add(row.low * width + column.low, above * left);
        add(row.low * width + column.high, above * right);
        add(row.high * width + column.low, below * left);
        add(row.high * width + column.high, below * right);
      }
    }
  }
#pragma unroll
  for (int k = 0; k < N; ++k) sums[k] *= weight;
  y.write(box, channel, bin, sums);
}

template <class T, class U>
cudaError_t launch_typed(const Call& call) {
  const Tensor* in = call.inputs;
  Levels<T> levels{};
  levels.count = call.count - kFirstLevel;
  levels.images = in[kFirstLevel].dims[0];
  for (int level = 0; level < levels.count; ++level) {
    levels.maps[level] = Map<T>(in[kFirstLevel + level]);
    levels.height[level] = in[kFirstLevel + level].dims[2];
    levels.width[level] = in[kFirstLevel + level].dims[3];
  }
  const Grid grid = {call.setting(kHeight), call.setting(kWidth), call.setting(kSampling), call.setting(kAligned) != 0};
  const float gain = call.settings[kInputScale] * per_step(call.settings[kOutputScale]);
  return with_layout<T>(in[kFirstLevel], [&](auto vectorised) {
    constexpr bool kVectorised = decltype(vectorised)::value;
    const Walk walk(in[kFirstLevel], call.output, kHeld<T, kVectorised>);
    const int64_t threads = walk.stacks * walk.abreast * call.output.plane();
    return launch(align<T, U, kVectorised>, dim3(in[kBoxes].dims[0], ceil_div(threads, kThreads)), kThreads,
                  call.stream, levels, in[kBoxes].as<float>(), in[kImage].as<int>(), in[kLevel].as<int>(),
                  in[kScales].as<float>(), grid, walk, gain, Map<U>(call.output));
  });
}

inline const char* fault(const Call& call) {
  const Tensor* in = call.inputs;
  const int64_t boxes = in[kBoxes].dims[0], *first = in[kFirstLevel].dims;
  if (in[kBoxes].size() != boxes * 4 || in[kImage].size() != boxes || in[kLevel].size() != boxes)
    return "each box needs four corners, an image and a level";
  if (in[kScales].size() != call.count - kFirstLevel) return "each level needs one scale";
  for (int index = kFirstLevel; index < call.count; ++index)
    if (in[index].dims[0] != first[0] || in[index].dims[1] != first[1]) return "the levels differ in batch or channels";
  return nullptr;
}

inline Shape shape(const double* settings) {
  const int height = settings[kHeight], width = settings[kWidth];
  return {{{kBoxes, 0}, {kFirstLevel, 1}, {-1, height}, {-1, width}}};
}

const Operator kOperator = {
    "SwathRoiAlign",
    "fiifT",
    true,
    {{"output_height", true, 7, 1, 1024},
     {"output_width", true, 7, 1, 1024},
     {"sampling_ratio", true, 0, 0, 64},
     {"aligned", true, 1, 0, 1},
     kInputScaleSetting,
     kOutputScaleSetting},
    shape,
    fault,
    no_workspace,
    [](const Call& call) {
      return with_types(call.inputs[kFirstLevel].type, call.output.type,
                        [&](auto in, auto out) { return launch_typed<decltype(in), decltype(out)>(call); });
    },
};

}  // namespace swath::roi_align
