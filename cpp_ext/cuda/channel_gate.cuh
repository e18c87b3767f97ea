// y = x * sigmoid(sum over the chosen poolings p of W2 prelu(W1 p(x) + b1) + b2).
// x is read twice and y written once, the least that a gate over the whole plane allows.
#pragma once

#include "layouts.cuh"

namespace swath::channel_gate {

enum Input { kX, kW1, kB1, kSlope, kW2, kB2 };
enum Field { kPools, kCorrection, kEpsilon, kInputScale, kOutputScale };
enum Pool { kMean, kMax, kDeviation, kPoolCount };  // bit numbers of the `pools` setting

constexpr int kThreads = 256;
constexpr int kPacksPerThread = 4;   // in `scale`, to spread the cost of the second layer
constexpr int kGroupsPerThread = 8;  // likewise in `scale_groups`
constexpr int kPoolThreads = 128;    // in `pool_groups`, whose threads each leave 48 sums to merge
constexpr int kPoolSteps = 16;       // pixels a thread there, unless that makes too many pieces
constexpr int kMaxPieces = 32;

// Where the three poolings of every plane go, in the features' own units.
struct Poolings {
  float* values;  // [kPoolCount][planes]
  int planes, pixels, correction;
  float epsilon, step;

  // `spread` is the sum of the squared distances from the mean.
  __device__ void put(int plane, float mean, float spread, float highest) const {
    values[kMean * planes + plane] = mean * step;
    values[kMax * planes + plane] = highest * step;
    values[kDeviation * planes + plane] = sqrtf(fmaxf(spread, 0.0f) / (pixels - correction) * step * step + epsilon);
  }
};

// One block a plane. Writes all three poolings: the pass is bound by memory, not arithmetic.
template <class T, int V>
__global__ void __launch_bounds__(kThreads) pool(const T* __restrict__ x, Poolings pooled) {
  const int plane = pooled.pixels;
  x += static_cast<int64_t>(blockIdx.x) * plane;
  const int first = threadIdx.x * V;
  // Sums are taken about a value of the thread's own, so a large mean does not eat the variance.
  const float origin = first < plane ? static_cast<float>(x[first]) : 0.0f;
  float count = 0, sum = 0, squares = 0, highest = -INFINITY;
#pragma unroll 4
  for (int at = first; at < plane; at += blockDim.x * V) {
    float values[V];
    load(x + at, values);
#pragma unroll
    for (int v = 0; v < V; ++v) {
      const float offset = values[v] - origin;
      sum += offset;
      squares += offset * offset;
      highest = fmaxf(highest, values[v]);
    }
    count += V;
  }
  const float own = sum / fmaxf(count, 1.0f);
  const float mean = block_reduce(origin * count + sum, Sum{}, 0.0f) / plane;
  const float apart = origin - mean + own;
  const float spread = block_reduce(squares - sum * own + count * apart * apart, Sum{}, 0.0f);
  highest = block_reduce(highest, Max{}, -INFINITY);
  if (threadIdx.x == 0) pooled.put(blockIdx.x, mean, spread, highest);
}

// What is known of some of a plane's pixels.
struct Moments {
  float count, mean, spread, highest;
};

// The moments of `parts` sets of pixels together. The first set is not empty.
template <class Part>
__device__ __forceinline__ Moments merged(int parts, Part part) {
  const float origin = part(0).mean;
  Moments all = {0, 0, 0, -INFINITY};
#pragma unroll 4
  for (int index = 0; index < parts; ++index) {
    const Moments one = part(index);
    all.count += one.count;
    all.mean += one.count * (one.mean - origin);
    all.highest = fmaxf(all.highest, one.highest);
  }
  all.mean = origin + all.mean / all.count;
#pragma unroll 4
  for (int index = 0; index < parts; ++index) {
    const Moments one = part(index);
    all.spread += one.spread + one.count * (one.mean - all.mean) * (one.mean - all.mean);
  }
  return all;
}

// `pool` for a vectorised x. Its few stacks of channels would not fill the GPU, so blockIdx.y cuts
// each into pieces. Welford's update keeps a large mean from eating the variance.
template <class T>
__global__ void __launch_bounds__(kPoolThreads, 4) pool_groups(Map<T> x, Walk walk, Moments* __restrict__ pieces) {
  constexpr int N = kGroup<T>;
  // Padded so that the reads by channel miss each other's banks.
  __shared__ float means[kPoolThreads][N + 1], spreads[kPoolThreads][N + 1];
  __shared__ float peaks[kPoolThreads][N + 1], counts[kPoolThreads];
  const int image = blockIdx.x / walk.stacks, base = blockIdx.x % walk.stacks * walk.abreast * N;
  const int channel = base + threadIdx.x % walk.abreast * N, rows = kPoolThreads / walk.abreast;
  const int end = channel < x.channels ? x.plane : 0;
  float count = 0, mean[N] = {}, spread[N] = {}, peak[N];
#pragma unroll
  for (int k = 0; k < N; ++k) peak[k] = -INFINITY;
#pragma unroll 2
  for (int at = blockIdx.y * rows + threadIdx.x / walk.abreast; at < end; at += gridDim.y * rows) {
    float values[N];
    x.template read<true>(image, channel, at, values);
    const float share = __fdividef(1.0f, ++count);
#pragma unroll
    for (int k = 0; k < N; ++k) {
      const float offset = values[k] - mean[k];
      mean[k] += offset * share;
      spread[k] += offset * (values[k] - mean[k]);
      peak[k] = fmaxf(peak[k], values[k]);
    }
  }
  counts[threadIdx.x] = count;
#pragma unroll
  for (int k = 0; k < N; ++k) {
    means[threadIdx.x][k] = mean[k];
    spreads[threadIdx.x][k] = spread[k];
    peaks[threadIdx.x][k] = peak[k];
  }
  __syncthreads();
  if (threadIdx.x >= min(walk.abreast * N, x.channels - base)) return;
  const int64_t plane = image * x.channels + base + threadIdx.x;
  pieces[plane * gridDim.y + blockIdx.y] = merged(rows, [&](int row) {
    const int thread = row * walk.abreast + threadIdx.x / N, k = threadIdx.x % N;
    return Moments{counts[thread], means[thread][k], spreads[thread][k], peaks[thread][k]};
  });
}

// One thread a plane.
__global__ void __launch_bounds__(kThreads) merge(const Moments* __restrict__ pieces, int count, Poolings pooled) {
  const int64_t plane = blockIdx.x * kThreads + threadIdx.x;
  if (plane >= pooled.planes) return;
  const Moments all = merged(count, [&](int piece) { return pieces[plane * count + piece]; });
  pooled.put(plane, all.mean, all.spread, all.highest);
}

// One warp a hidden unit. The second layer is linear, so the poolings can be summed before it.
__global__ void __launch_bounds__(kThreads)
    squeeze(const float* __restrict__ pooled, const float* __restrict__ w1, const float* __restrict__ b1,
            const float* __restrict__ slope, int images, int channels, int units, int pools,
            float* __restrict__ hidden) {
  const int index = (blockIdx.x * kThreads + threadIdx.x) / kWarp, lane = threadIdx.x % kWarp;
  if (index >= images * units) return;
  const int image = index / units, unit = index % units;
  float total = 0;
  for (int p = 0; p < kPoolCount; ++p) {
    if (!(pools >> p & 1)) continue;
    const float* values = pooled + (p * images + image) * channels;
    float dot = 0;
    for (int c = lane; c < channels; c += kWarp) dot += w1[unit * channels + c] * values[c];
    dot = warp_reduce(dot, Sum{}) + b1[unit];
    total += dot < 0 ? dot * slope[unit] : dot;
  }
  if (lane == 0) hidden[index] = total;
}

// The second layer and the sigmoid.
struct Excitation {
  const float *hidden, *w2, *b2;
  int channels, units, pool_count;
  float gain;

  // What a plane's stored values are multiplied by. A whole warp calls this together.
  __device__ __forceinline__ float gate(int image, int channel) const {
    float dot = 0;
#pragma unroll 1
    for (int unit = threadIdx.x % kWarp; unit < units; unit += kWarp)
      dot += w2[channel * units + unit] * hidden[image * units + unit];
    return gain * sigmoid(warp_reduce(dot, Sum{}) + pool_count * b2[channel]);
  }
};

// Each warp works out its plane's gate for itself, which saves a launch and a barrier.
template <class T, class U, int V>
__global__ void __launch_bounds__(kThreads)
    scale(const T* __restrict__ x, Excitation excitation, int plane, U* __restrict__ y) {
  // Last plane first: what `pool` read last may still be in the cache.
  const int index = gridDim.x - 1 - blockIdx.x;
  const float gate = excitation.gate(index / excitation.channels, index % excitation.channels);
  const int64_t start = static_cast<int64_t>(index) * plane;
  const int stride = gridDim.y * blockDim.x * V;
#pragma unroll 4
  for (int at = (blockIdx.y * blockDim.x + threadIdx.x) * V; at < plane; at += stride) {
    float values[V];
    load(x + start + at, values);
#pragma unroll
    for (int v = 0; v < V; ++v) values[v] *= gate;
    store(y + start + at, values);
  }
}

// `scale` where either side is vectorised. A block takes a piece of one stack of channels.
template <class T, class U, bool Vectorised>
__global__ void __launch_bounds__(kThreads, 3) scale_groups(Map<T> x, Excitation excitation, Walk walk, Map<U> y) {
  constexpr int N = kGroup<T>;
  __shared__ float gates[kMaxAbreast * N];
  const int index = gridDim.x - 1 - blockIdx.x;
  const int image = index / walk.stacks, base = index % walk.stacks * walk.abreast * N;
  const int count = min(walk.abreast * N, x.channels - base);
  for (int k = threadIdx.x / kWarp; k < count; k += kThreads / kWarp) {
    const float gate = excitation.gate(image, base + k);
    if (threadIdx.x % kWarp == 0) gates[k] = gate;
  }
  __syncthreads();
  const int first = threadIdx.x % walk.abreast * N, rows = kThreads / walk.abreast;
  if (base + first >= y.padded) return;
  float gate[N];
#pragma unroll
  for (int k = 0; k < N; ++k) gate[k] = gates[min(first + k, count - 1)];
#pragma unroll 1
  for (int at = blockIdx.y * rows + threadIdx.x / walk.abreast; at < x.plane; at += gridDim.y * rows) {
    float values[N];
    x.template read<Vectorised>(image, base + first, at, values);
#pragma unroll
    for (int k = 0; k < N; ++k) values[k] *= gate[k];
    y.write(image, base + first, at, values);
  }
}

// The threads in a block for NCHW planes, each of which moves `width` values at a time.
inline int plane_threads(int plane, int width) {
  return std::min<int64_t>(kThreads, ceil_div(plane, width * kPacksPerThread * kWarp) * kWarp);
}

template <class T>
cudaError_t launch_pool(const Call& call, const Poolings& pooled, Moments* pieces) {
  const Tensor& x = call.inputs[kX];
  return with_layout<T>(x, [&](auto vectorised) {
    if constexpr (decltype(vectorised)::value) {
      const Walk walk(x, x, kGroup<T>);
      const int64_t wanted = ceil_div(x.plane(), kPoolThreads / walk.abreast * kPoolSteps);
      const int count = std::min<int64_t>(wanted, kMaxPieces);
      if (auto error = launch(pool_groups<T>, dim3(x.dims[0] * walk.stacks, count), kPoolThreads, call.stream,
                              Map<T>(x), walk, pieces))
        return error;
      return launch(merge, ceil_div(pooled.planes, kThreads), kThreads, call.stream, pieces, count, pooled);
    } else {
      constexpr int V = kWidest<T, T>;
      const bool packed = packs<T>(x, V);
      return launch(packed ? pool<T, V> : pool<T, 1>, pooled.planes, plane_threads(x.plane(), packed ? V : 1),
                    call.stream, x.as<T>(), pooled);
    }
  });
}

template <class T, class U>
cudaError_t launch_scale(const Call& call, const Excitation& excitation) {
  const Tensor &x = call.inputs[kX], &y = call.output;
  const int plane = x.plane();
  const auto pieces = [&](int pixels) { return std::min<int64_t>(ceil_div(plane, pixels), 1024); };
  const auto linear = [&] {
    constexpr int V = kWidest<T, U>;
    const int width = packs<T>(x, V) && packs<U>(y, V) ? V : 1;
    const int threads = plane_threads(plane, width);
    return launch(width == V ? scale<T, U, V> : scale<T, U, 1>,
                  dim3(x.dims[0] * x.dims[1], pieces(threads * width * kPacksPerThread)), threads, call.stream,
                  x.as<T>(), excitation, plane, y.as<U>());
  };
  return by_layouts<T, U>(x, y, linear, [&](auto vectorised) {
    const Walk walk(x, y, kGroup<T>);
    const int pixels = kThreads / walk.abreast * kGroupsPerThread;
    return launch(scale_groups<T, U, decltype(vectorised)::value>, dim3(x.dims[0] * walk.stacks, pieces(pixels)),
                  kThreads, call.stream, Map<T>(x), excitation, walk, Map<U>(y));
  });
}

template <class T, class U>
cudaError_t launch_typed(const Call& call) {
  const Tensor* in = call.inputs;
  const int images = in[kX].dims[0], channels = in[kX].dims[1], pixels = in[kX].plane();
  const int units = in[kB1].size(), pools = call.setting(kPools), planes = images * channels;
  const float step = call.settings[kInputScale], epsilon = call.settings[kEpsilon];
  const Poolings pooled = {static_cast<float*>(call.workspace), planes,  pixels,
                           call.setting(kCorrection),           epsilon, step};
  float* hidden = pooled.values + kPoolCount * planes;
  if (auto error = launch_pool<T>(call, pooled, reinterpret_cast<Moments*>(hidden + images * units))) return error;
  if (auto error = launch(squeeze, ceil_div(images * units, kThreads / kWarp), kThreads, call.stream, pooled.values,
                          in[kW1].as<float>(), in[kB1].as<float>(), in[kSlope].as<float>(), images, channels, units,
                          pools, hidden))
    return error;
  return launch_scale<T, U>(call, {hidden, in[kW2].as<float>(), in[kB2].as<float>(), channels, units,
                                   __builtin_popcount(pools), step * per_step(call.settings[kOutputScale])});
}

inline const char* fault(const Call& call) {
  const Tensor* in = call.inputs;
  const int64_t channels = in[kX].dims[1], units = in[kB1].size();
  const bool fits = units > 0 && in[kW1].size() == units * channels && in[kSlope].size() == units &&
                    in[kW2].size() == units * channels && in[kB2].size() == channels;
  return fits ? nullptr : "the weights do not fit the channels and hidden units";
}

inline size_t workspace(const Call& call) {
  const Tensor& x = call.inputs[kX];
  // The pieces are counted in every layout, so the size holds whichever TensorRT settles on.
  const size_t plane = kPoolCount * sizeof(float) + kMaxPieces * sizeof(Moments);
  return x.dims[0] * (x.dims[1] * plane + call.inputs[kB1].size() * sizeof(float));
}

const Operator kOperator = {
    "SwathChannelGate",
    "Tfffff",
    false,
    {{"pools", true, 1, 1, 7},
     {"correction", true, 0, 0, 1},
     {"epsilon", false, 0, 0, 1},
     kInputScaleSetting,
     kOutputScaleSetting},
    [](const double*) { return like(kX); },
    fault,
    workspace,
    [](const Call& call) {
      return with_types(call.inputs[kX].type, call.output.type,
                        [&](auto in, auto out) { return launch_typed<decltype(in), decltype(out)>(call); });
    },
};

}  // namespace swath::channel_gate
