// CSAF: y = sum over levels l of softmax_l(weight[l] . x_l + bias[l]) * x_l, at each pixel.
// Levels of another size than the target's are read by nearest neighbour, never resized in memory.
// Each input is read once: it waits in registers for its score, and the softmax is a running one.
#pragma once

#include "layouts.cuh"

namespace swath::level_fusion {

enum Input { kWeight, kBias, kFirstLevel };
enum Field { kTarget, kOutputScale };

constexpr int kThreads = 256;
constexpr int kHeld = 16;  // channels that a thread keeps in registers
constexpr int kPair = 2;   // pixels a thread
constexpr int kMaxChannels = kHeld * kThreads;

template <class T>
struct Levels {
  const T* data[kMaxLevels];
  int height[kMaxLevels], width[kMaxLevels];
  bool paired[kMaxLevels];  // on the target's grid, and aligned for loads of two
  int count;
  const float* steps;  // what each level's stored values are multiplied by, or null
};

// threadIdx.x picks a pair of pixels, threadIdx.y every blockDim.y-th channel.
template <class T, class U>
__global__ void __launch_bounds__(kThreads, 2)
    fuse(const __grid_constant__ Levels<T> levels, const float* __restrict__ weight, const float* __restrict__ bias,
         int channels, int height, int width, bool paired, float gain, U* __restrict__ y) {
  // Levels take turns at the two halves, so one barrier a level is enough.
  __shared__ float partial[2][kPair][kThreads];
  const int plane = height * width, slices = blockDim.y;
  const int at = (blockIdx.x * blockDim.x + threadIdx.x) * kPair;
  const int64_t image = blockIdx.y;
  float fused[kHeld][kPair] = {}, highest[kPair] = {-INFINITY, -INFINITY}, total[kPair] = {};

  for (int level = 0; level < levels.count; ++level) {
    const int rows = levels.height[level], columns = levels.width[level];
    const T* x = levels.data[level] + image * channels * rows * columns;
    const float step = levels.steps ? levels.steps[level] : 1.0f;
    int from[kPair];
#pragma unroll
    for (int v = 0; v < kPair; ++v) {
      // Threads past the end repeat the last pixel, as all must reach the barrier.
      const int pixel = min(at + v, plane - 1);
      from[v] = pixel / width * rows / height * columns + pixel % width * columns / width;
    }
    float values[kHeld][kPair] = {}, score[kPair] = {};
#pragma unroll
    for (int k = 0; k < kHeld; ++k) {
      const int c = k * slices + threadIdx.y;
      if (c >= channels) continue;
      const T* source = x + c * rows * columns;
      if (levels.paired[level]) {
        load(source + (from[0] & ~1), values[k]);
      } else {
        values[k][0] = static_cast<float>(source[from[0]]);
        values[k][1] = static_cast<float>(source[from[1]]);
      }
#pragma unroll
      for (int v = 0; v < kPair; ++v) score[v] += weight[level * channels + c] * values[k][v];
    }
#pragma unroll
    for (int v = 0; v < kPair; ++v) partial[level % 2][v][threadIdx.y * blockDim.x + threadIdx.x] = score[v] * step;
    __syncthreads();
#pragma unroll
    for (int v = 0; v < kPair; ++v) {
      float whole = bias[level];
      for (int slice = 0; slice < slices; ++slice) whole += partial[level % 2][v][slice * blockDim.x + threadIdx.x];
      const float top = fmaxf(highest[v], whole);
      const float keep = expf(highest[v] - top), share = expf(whole - top), part = share * step;
      highest[v] = top;
      total[v] = total[v] * keep + share;
#pragma unroll
      for (int k = 0; k < kHeld; ++k) fused[k][v] = fused[k][v] * keep + values[k][v] * part;
    }
  }

  if (at >= plane) return;
  const float inverse[kPair] = {gain / total[0], gain / total[1]};
#pragma unroll
  for (int k = 0; k < kHeld; ++k) {
    const int c = k * slices + threadIdx.y;
    if (c >= channels) continue;
    U* to = y + (image * channels + c) * plane + at;
    const float pair[kPair] = {fused[k][0] * inverse[0], fused[k][1] * inverse[1]};
    if (paired) {
      store(to, pair);
    } else {
      to[0] = stored<U>(pair[0]);
      if (at + 1 < plane) to[1] = stored<U>(pair[1]);
    }
  }
}

template <class T>
struct Maps {
  Map<T> maps[kMaxLevels];
  int height[kMaxLevels], width[kMaxLevels];
  int count;
  const float *weight, *bias, *steps;
  bool whole_groups;  // whether each group's weights are all there, and aligned for loads of four
};

// A level's score from one group of channels.
template <int N>
__device__ __forceinline__ float weighted(const float* __restrict__ weight, const float (&values)[N], int count,
                                          bool whole_groups) {
  float score = 0;
  if (whole_groups) {
#pragma unroll
    for (int first = 0; first < N; first += 4) {
      float four[4];
      load(weight + first, four);
#pragma unroll
      for (int k = 0; k < 4; ++k) score += four[k] * values[first + k];
    }
    return score;
  }
#pragma unroll
  for (int k = 0; k < N; ++k)
    if (k < count) score += weight[k] * values[k];
  return score;
}

// `fuse` where either side is vectorised. A thread holds one group of channels of one pixel, and a
// block all the groups of `pixels` pixels.
template <class T, class U, bool Vectorised>
__global__ void __launch_bounds__(kMaxChannels / kGroup<T>, kGroup<T> == 16 ? 3 : 2)
    fuse_groups(const __grid_constant__ Maps<T> levels, Walk walk, int pixels, int height, int width, float gain,
                Map<U> y) {
  constexpr int N = kGroup<T>;
  __shared__ float partial[2][kMaxChannels / N];  // levels take turns, as in `fuse`
  const int group = walk.group(threadIdx.x, pixels), own = walk.pixel(threadIdx.x, pixels);
  const int channel = group * N, at = blockIdx.x * pixels + own, groups = (y.channels + N - 1) / N;
  // Threads past the end repeat the last pixel, as all must reach the barrier.
  const int row = min(at, y.plane - 1) / width, column = min(at, y.plane - 1) % width;
  float fused[N] = {}, highest = -INFINITY, total = 0;

  for (int level = 0; level < levels.count; ++level) {
    const int rows = levels.height[level], columns = levels.width[level];
    const float step = levels.steps ? levels.steps[level] : 1.0f;
    float values[N] = {};
    if (group < groups) {
      const int from = row * rows / height * columns + column * columns / width;
      levels.maps[level].template read<Vectorised>(blockIdx.y, channel, from, values);
      partial[level % 2][group * pixels + own] = step * weighted(levels.weight + level * y.channels + channel, values,
                                                                 y.channels - channel, levels.whole_groups);
    }
    __syncthreads();
    float whole = levels.bias[level];
#pragma unroll 4
    for (int other = 0; other < groups; ++other) whole += partial[level % 2][other * pixels + own];
    const float top = fmaxf(highest, whole);
    const float keep = expf(highest - top), share = expf(whole - top), part = share * step;
    highest = top;
    total = total * keep + share;
#pragma unroll
    for (int k = 0; k < N; ++k) fused[k] = fused[k] * keep + values[k] * part;
  }

  if (at >= y.plane || channel >= y.padded) return;
  const float inverse = gain / total;
#pragma unroll
  for (int k = 0; k < N; ++k) fused[k] *= inverse;
  y.write(blockIdx.y, channel, at, fused);
}

// The second row of the bias, which only INT8 levels have.
inline const float* steps_of(const Call& call) {
  const int count = call.count - kFirstLevel;
  return call.inputs[kBias].size() > count ? call.inputs[kBias].as<float>() + count : nullptr;
}

template <class T, class U, bool Vectorised>
cudaError_t launch_groups(const Call& call) {
  const Tensor &weight = call.inputs[kWeight], &y = call.output;
  Maps<T> levels{};
  levels.count = call.count - kFirstLevel;
  levels.weight = weight.as<float>();
  levels.bias = call.inputs[kBias].as<float>();
  levels.steps = steps_of(call);
  levels.whole_groups = y.dims[1] % kGroup<T> == 0 && reinterpret_cast<uintptr_t>(weight.data) % 16 == 0;
  for (int level = 0; level < levels.count; ++level) {
    const Tensor& x = call.inputs[kFirstLevel + level];
    levels.maps[level] = Map<T>(x);
    levels.height[level] = x.dims[2];
    levels.width[level] = x.dims[3];
  }
  const Walk walk(call.inputs[kFirstLevel], y, kGroup<T>);
  const int groups = walk.stacks * walk.abreast, pixels = std::max(1, kThreads / groups);
  const int height = y.dims[2], width = y.dims[3];
  return launch(fuse_groups<T, U, Vectorised>, dim3(ceil_div(y.plane(), pixels), y.dims[0]), groups * pixels,
                call.stream, levels, walk, pixels, height, width, per_step(call.settings[kOutputScale]), Map<U>(y));
}

template <class T, class U>
cudaError_t launch_linear(const Call& call) {
  const Tensor& y = call.output;
  const int channels = y.dims[1], height = y.dims[2], width = y.dims[3];
  Levels<T> levels{};
  levels.count = call.count - kFirstLevel;
  const float* bias = call.inputs[kBias].as<float>();
  levels.steps = steps_of(call);
  for (int level = 0; level < levels.count; ++level) {
    const Tensor& x = call.inputs[kFirstLevel + level];
    levels.data[level] = x.as<T>();
    levels.height[level] = x.dims[2];
    levels.width[level] = x.dims[3];
    levels.paired[level] = x.dims[2] == height && x.dims[3] == width && packs<T>(x, kPair);
  }
  int slices = 1;
  while (slices * kHeld < channels) slices *= 2;
  const int lanes = kThreads / slices;
  return launch(fuse<T, U>, dim3(ceil_div(y.plane(), lanes * kPair), y.dims[0]), dim3(lanes, slices), call.stream,
                levels, call.inputs[kWeight].as<float>(), bias, channels, height, width, packs<U>(y, kPair),
                per_step(call.settings[kOutputScale]), y.as<U>());
}

template <class T, class U>
cudaError_t launch_typed(const Call& call) {
  return by_layouts<T, U>(
      call.inputs[kFirstLevel], call.output, [&] { return launch_linear<T, U>(call); },
      [&](auto vectorised) { return launch_groups<T, U, decltype(vectorised)::value>(call); });
}

inline const char* fault(const Call& call) {
  const int64_t count = call.count - kFirstLevel, *first = call.inputs[kFirstLevel].dims;
  for (int index = kFirstLevel; index < call.count; ++index) {
    const int64_t* dims = call.inputs[index].dims;
    if (dims[0] != first[0] || dims[1] != first[1]) return "the levels differ in batch or channels";
    if (std::max(dims[2], dims[3]) > 46340) return "a level is over 46340 pixels on a side";
  }
  if (first[1] > kMaxChannels) return "there are over 4096 channels";
  if (call.inputs[kWeight].size() != count * first[1]) return "the weight must be [levels, channels]";
  const int rows = call.inputs[kFirstLevel].type == kInt8 ? 2 : 1;
  const bool fits = call.inputs[kBias].size() == rows * count;
  return fits ? nullptr : "the bias must be [levels], and for INT8 have their scales as a second row";
}

const Operator kOperator = {
    "SwathLevelFusion",
    "ffT",
    true,
    {{"target", true, 0, 0, kMaxLevels - 1}, kOutputScaleSetting},
    [](const double* settings) { return like(kFirstLevel + static_cast<int>(settings[kTarget])); },
    fault,
    no_workspace,
    [](const Call& call) {
      return with_types(call.inputs[kFirstLevel].type, call.output.type,
                        [&](auto in, auto out) { return launch_typed<decltype(in), decltype(out)>(call); });
    },
};

}  // namespace swath::level_fusion
