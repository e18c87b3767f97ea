// y = x * sigmoid(conv([mean over channels; max over channels]) + bias), zero-padded.
// In NCHW a block is a warp of neighbouring packs of pixels by kSlices slices of the channels.
#pragma once

#include "layouts.cuh"

namespace swath::spatial_gate {

enum Input { kX, kWeight, kBias };
enum Field { kInputScale, kOutputScale };

constexpr int kSlices = 8;
constexpr int kThreads = kWarp * kSlices;
constexpr int kChannelsPerBlock = 256;  // deep, small maps would otherwise fill few blocks

template <class T, int V>
__global__ void __launch_bounds__(kThreads)
    pool(const T* __restrict__ x, int channels, int plane, float step, float* __restrict__ maps) {
  static_assert(V <= kSlices, "the last step needs a thread for each pixel");
  // Padded so that both the writes by lane and the reads by pixel miss each other's banks.
  __shared__ float sums[kSlices][V][kWarp + kWarp / V], peaks[kSlices][V][kWarp + kWarp / V];
  const int first = blockIdx.x * kWarp * V, at = first + threadIdx.x * V;
  x += static_cast<int64_t>(blockIdx.y) * channels * plane;
  float sum[V], peak[V];
#pragma unroll
  for (int v = 0; v < V; ++v) sum[v] = 0, peak[v] = -INFINITY;
  if (at < plane) {
#pragma unroll 4
    for (int c = threadIdx.y; c < channels; c += kSlices) {
      float values[V];
      load(x + static_cast<int64_t>(c) * plane + at, values);
#pragma unroll
      for (int v = 0; v < V; ++v) sum[v] += values[v], peak[v] = fmaxf(peak[v], values[v]);
    }
  }
#pragma unroll
  for (int v = 0; v < V; ++v) {
    sums[threadIdx.y][v][threadIdx.x] = sum[v];
    peaks[threadIdx.y][v][threadIdx.x] = peak[v];
  }
  __syncthreads();
  const int pixel = threadIdx.y * kWarp + threadIdx.x;
  if (pixel >= kWarp * V || first + pixel >= plane) return;
  float total = 0, highest = -INFINITY;
#pragma unroll
  for (int slice = 0; slice < kSlices; ++slice) {
    total += sums[slice][pixel % V][pixel / V];
    highest = fmaxf(highest, peaks[slice][pixel % V][pixel / V]);
  }
  maps += static_cast<int64_t>(blockIdx.y) * 2 * plane + first + pixel;
  maps[0] = total / channels * step;
  maps[plane] = highest * step;
}

// The convolution over the two pooled maps.
struct Window {
  const float *maps, *weight, *bias;
  int size, height, width;
  float gain;

  // What a pixel's stored values are multiplied by.
  __device__ __forceinline__ float gate(int image, int pixel) const {
    const int plane = height * width;
    const int top = pixel / width - size / 2, left = pixel % width - size / 2;
    const float* own = maps + static_cast<int64_t>(image) * 2 * plane;
    float total = bias[0];
    for (int i = max(0, -top); i < min(size, height - top); ++i)
      for (int j = max(0, -left); j < min(size, width - left); ++j) {
        const int from = (top + i) * width + left + j, tap = i * size + j;
        total += weight[tap] * own[from] + weight[size * size + tap] * own[plane + from];
      }
    return gain * sigmoid(total);
  }
};

// The gate never reaches global memory: a block convolves its own pixels, then scales them.
template <class T, class U, int V>
__global__ void __launch_bounds__(kThreads)
    scale(const T* __restrict__ x, Window window, int channels, U* __restrict__ y) {
  __shared__ float gates[kWarp * V];
  const int plane = window.height * window.width, first = blockIdx.x * kWarp * V;
  const int pixel = threadIdx.y * kWarp + threadIdx.x;
  if (pixel < kWarp * V && first + pixel < plane) gates[pixel] = window.gate(blockIdx.y, first + pixel);
  __syncthreads();
  const int at = first + threadIdx.x * V;
  if (at >= plane) return;
  float gate[V];
#pragma unroll
  for (int v = 0; v < V; ++v) gate[v] = gates[threadIdx.x * V + v];
  const int begin = blockIdx.z * kChannelsPerBlock, end = min(channels, begin + kChannelsPerBlock);
#pragma unroll 4
  for (int c = begin + threadIdx.y; c < end; c += kSlices) {
    const int64_t offset = (static_cast<int64_t>(blockIdx.y) * channels + c) * plane + at;
    float values[V];
    load(x + offset, values);
#pragma unroll
    for (int v = 0; v < V; ++v) values[v] *= gate[v];
    store(y + offset, values);
  }
}

// `pool` for a vectorised x. `abreast` neighbouring threads share the channels of one pixel.
template <class T>
__global__ void __launch_bounds__(kThreads, 4)
    pool_groups(Map<T> x, int abreast, float step, float* __restrict__ maps) {
  constexpr int N = kGroup<T>;
  const int lane = threadIdx.x % abreast;
  const int pixel = blockIdx.x * (kThreads / abreast) + threadIdx.x / abreast;
  float sum = 0, peak = -INFINITY;
  // Threads past the end repeat the last pixel, as all must reach the shuffles.
#pragma unroll 2
  for (int channel = lane * N; channel < x.channels; channel += abreast * N) {
    float values[N];
    x.template read<true>(blockIdx.y, channel, min(pixel, x.plane - 1), values);
#pragma unroll
    for (int k = 0; k < N; ++k)
      if (k < x.channels - channel) sum += values[k], peak = fmaxf(peak, values[k]);
  }
  for (int other = 1; other < abreast; other *= 2) {
    sum += __shfl_xor_sync(0xffffffffu, sum, other);
    peak = fmaxf(peak, __shfl_xor_sync(0xffffffffu, peak, other));
  }
  if (lane > 0 || pixel >= x.plane) return;
  maps += static_cast<int64_t>(blockIdx.y) * 2 * x.plane + pixel;
  maps[0] = sum / x.channels * step;
  maps[x.plane] = peak * step;
}

// `scale` where either side is vectorised. A block has one pixel for each thread.
template <class T, class U, bool Vectorised>
__global__ void __launch_bounds__(kThreads, 3) scale_groups(Map<T> x, Window window, int abreast, Map<U> y) {
  constexpr int N = kGroup<T>;
  __shared__ float gates[kThreads];
  const int first = blockIdx.x * kThreads, pixels = min(kThreads, x.plane - first);
  if (threadIdx.x < pixels) gates[threadIdx.x] = window.gate(blockIdx.y, first + threadIdx.x);
  __syncthreads();
  const int begin = blockIdx.z * kChannelsPerBlock, end = min(y.padded, begin + kChannelsPerBlock);
  for (int pixel = threadIdx.x / abreast; pixel < pixels; pixel += kThreads / abreast)
#pragma unroll 1
    for (int channel = begin + threadIdx.x % abreast * N; channel < end; channel += abreast * N) {
      float values[N];
      x.template read<Vectorised>(blockIdx.y, channel, first + pixel, values);
#pragma unroll
      for (int k = 0; k < N; ++k) values[k] *= gates[pixel];
      y.write(blockIdx.y, channel, first + pixel, values);
    }
}

template <class T>
cudaError_t launch_pool(const Call& call) {
  const Tensor& x = call.inputs[kX];
  const int images = x.dims[0], channels = x.dims[1], plane = x.plane();
  float* maps = static_cast<float*>(call.workspace);
  const float step = call.settings[kInputScale];
  return with_layout<T>(x, [&](auto vectorised) {
    if constexpr (decltype(vectorised)::value) {
      const int abreast = Walk(x, x, kGroup<T>).abreast;
      return launch(pool_groups<T>, dim3(ceil_div(plane, kThreads / abreast), images), kThreads, call.stream, Map<T>(x),
                    abreast, step, maps);
    } else {
      constexpr int V = std::min(kWidest<T, T>, kSlices);
      const bool packed = packs<T>(x, V);
      return launch(packed ? pool<T, V> : pool<T, 1>, dim3(ceil_div(plane, kWarp * (packed ? V : 1)), images),
                    dim3(kWarp, kSlices), call.stream, x.as<T>(), channels, plane, step, maps);
    }
  });
}

template <class T, class U>
cudaError_t launch_typed(const Call& call) {
  if (auto error = launch_pool<T>(call)) return error;
  const Tensor &x = call.inputs[kX], &weight = call.inputs[kWeight], &y = call.output;
  const int channels = x.dims[1], height = x.dims[2], width = x.dims[3], size = weight.dims[3];
  const float step = call.settings[kInputScale];
  const Window window = {static_cast<float*>(call.workspace),
                         weight.as<float>(),
                         call.inputs[kBias].as<float>(),
                         size,
                         height,
                         width,
                         step * per_step(call.settings[kOutputScale])};
  const auto grid = [&](int pixels) {
    return dim3(ceil_div(x.plane(), pixels), x.dims[0], ceil_div(channels, kChannelsPerBlock));
  };
  const auto linear = [&] {
    constexpr int V = std::min(kWidest<T, U>, kSlices);
    const bool packed = packs<T>(x, V) && packs<U>(y, V);
    return launch(packed ? scale<T, U, V> : scale<T, U, 1>, grid(kWarp * (packed ? V : 1)), dim3(kWarp, kSlices),
                  call.stream, x.as<T>(), window, channels, y.as<U>());
  };
  return by_layouts<T, U>(x, y, linear, [&](auto vectorised) {
    return launch(scale_groups<T, U, decltype(vectorised)::value>, grid(kThreads), kThreads, call.stream, Map<T>(x),
                  window, Walk(x, y, kGroup<T>).abreast, Map<U>(y));
  });
}

inline const char* fault(const Call& call) {
  const int64_t* dims = call.inputs[kWeight].dims;
  const bool fits =
      dims[0] == 1 && dims[1] == 2 && dims[2] == dims[3] && dims[3] % 2 == 1 && call.inputs[kBias].size() == 1;
  return fits ? nullptr : "the weight must be [1, 2, k, k] with k odd, and the bias one number";
}

const Operator kOperator = {
    "SwathSpatialGate",
    "Tff",
    false,
    {kInputScaleSetting, kOutputScaleSetting},
    [](const double*) { return like(kX); },
    fault,
    [](const Call& call) -> size_t { return call.inputs[kX].dims[0] * 2 * call.inputs[kX].plane() * sizeof(float); },
    [](const Call& call) {
      return with_types(call.inputs[kX].type, call.output.type,
                        [&](auto in, auto out) { return launch_typed<decltype(in), decltype(out)>(call); });
    },
};

}  // namespace swath::spatial_gate
