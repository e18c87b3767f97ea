// Raw scan lines [lines, raw bands, samples] to encoded pixels [lines, samples, bands] in one pass:
// calibrate, resample, repair, normalise, quantise and transpose. It reads the CPU kernel's tables
// (cpu/ingest/plan.h) and rounds every step as that kernel does, so the two give the same bytes.
#pragma once

#include "common.cuh"

namespace swath::ingest {

enum Input { kRaw, kLimits, kBands, kTaps, kRepairs, kPixelGain, kBias, kStatus };
enum Status : uint8_t { kValid = 1, kSaturated = 2, kDrifted = 4, kMissing = 8, kNonZero = 16 };

struct Limits {
  float ignore, saturation, clip_low, clip_high;  // the first two are NaN when there is none
};

struct Band {
  int32_t tap_begin, tap_end, repair_begin, repair_end, required;
  float low, high, gain, offset, fill;
};

struct Tap {
  int32_t band;
  float weight;
};

struct Repair {
  int32_t sample, source[2];
  float gain[2], offset[2], first_share;
};

struct Plan {
  const Limits* limits;
  const Band* band;
  const Tap* taps;
  const Repair* repairs;
  const float *pixel_gain, *bias;  // null without a sensor profile
  int raw_bands, bands, samples;
  Type encoded;
};

constexpr int kSlices = 8;
constexpr int kThreads = kWarp * kSlices;
constexpr int kTile = 64;  // bands turned round in shared memory at a time

__device__ __forceinline__ float affine(float value, float gain, float offset) {
  return __fadd_rn(__fmul_rn(value, gain), offset);
}

__device__ __forceinline__ bool is_missing(float value) { return !(fabsf(value) < INFINITY); }

// A bad pixel's share of a band, from its neighbours. One that is missing must not spread.
template <class Raw>
__device__ float repaired(const Repair& repair, const Raw* __restrict__ raw, float marker) {
  float side[2];
  bool missing[2];
#pragma unroll
  for (int s = 0; s < 2; ++s) {
    const float value = static_cast<float>(raw[repair.source[s]]);
    missing[s] = is_missing(value) || value == marker;
    side[s] = missing[s] ? NAN : affine(value, repair.gain[s], repair.offset[s]);
  }
  const float first = missing[0] ? side[1] : side[0], second = missing[1] ? side[0] : side[1];
  return affine(first, repair.first_share, __fmul_rn(second, 1 - repair.first_share));
}

// One output band of V pixels from sample `at` on, in the model's units; NaN where it is missing.
template <class Raw, int V>
__device__ __forceinline__ void resample(const Plan& plan, const Limits& limits, const Band& band, int index,
                                         const Raw* __restrict__ raw, int at, float (&sums)[V], int (&status)[V]) {
  const float marker = limits.ignore == 0 ? NAN : limits.ignore;
  if (plan.bias) load(plan.bias + index * plan.samples + at, sums);
  for (int t = band.tap_begin; t < band.tap_end; ++t) {
    const Tap tap = plan.taps[t];
    float values[V], gains[V] = {};
    load(raw + tap.band * plan.samples + at, values);
    if (plan.bias) load(plan.pixel_gain + tap.band * plan.samples + at, gains);
#pragma unroll
    for (int v = 0; v < V; ++v) {
      float value = plan.bias && gains[v] == 0 ? 0.0f : values[v];  // a bad pixel is unseen
      if (value != 0) status[v] |= kNonZero;
      if (value == marker) value = NAN;
      if (value >= limits.saturation) status[v] |= kSaturated;
      sums[v] = plan.bias ? affine(__fmul_rn(value, gains[v]), tap.weight, sums[v]) : value;
    }
  }
  for (int r = band.repair_begin; r < band.repair_end; ++r) {
    const int place = plan.repairs[r].sample - at;
    if (place < 0 || place >= V) continue;
    const float share = repaired(plan.repairs[r], raw, marker);
#pragma unroll
    for (int v = 0; v < V; ++v)
      if (v == place) sums[v] = __fadd_rn(sums[v], share);
  }
}

__device__ __forceinline__ void put(void* encoded, Type type, int64_t at, float value) {
  if (type == kFloat32) {
    static_cast<float*>(encoded)[at] = value;
  } else if (type == kFloat16) {
    static_cast<__half*>(encoded)[at] = static_cast<__half>(value);
  } else {
    const float lowest = type == kInt8 ? -128.0f : 0.0f;
    const int level = static_cast<int>(rintf(fminf(fmaxf(value, lowest), lowest + 255)));
    static_cast<uint8_t*>(encoded)[at] = static_cast<uint8_t>(level);
  }
}

// blockIdx.x is the line, so blocks that run together read the same part of the gain table.
template <class Raw, int V>
__global__ void __launch_bounds__(kThreads, 3) convert(const Raw* __restrict__ raw, const __grid_constant__ Plan plan,
                                                       void* __restrict__ encoded, uint8_t* __restrict__ statuses) {
  __shared__ float tile[kTile][V * kWarp + 1];
  __shared__ uint8_t seen[kSlices][V * kWarp];
  const Limits limits = *plan.limits;
  const int first = blockIdx.y * kWarp * V, at = first + threadIdx.x * V;
  const int pixels = min(kWarp * V, plan.samples - first);
  const int thread = threadIdx.y * kWarp + threadIdx.x;
  const int64_t start = static_cast<int64_t>(blockIdx.x) * plan.samples + first;
  raw += static_cast<int64_t>(blockIdx.x) * plan.raw_bands * plan.samples;
  int status[V] = {};

  for (int base = 0; base < plan.bands; base += kTile) {
    const int count = min(kTile, plan.bands - base);
    for (int b = threadIdx.y; b < count && at < plan.samples; b += kSlices) {
      const Band band = plan.band[base + b];
      float sums[V] = {};
      resample(plan, limits, band, base + b, raw, at, sums, status);
#pragma unroll
      for (int v = 0; v < V; ++v) {
        const bool missing = is_missing(sums[v]);
        const float value = fminf(fmaxf(missing ? band.fill : sums[v], limits.clip_low), limits.clip_high);
        if (missing && band.required) status[v] |= kMissing;
        if (value < band.low || value > band.high) status[v] |= kDrifted;
        tile[b][v * kWarp + threadIdx.x] = affine(value, band.gain, band.offset);
      }
    }
#pragma unroll
    for (int v = 0; v < V; ++v) seen[threadIdx.y][threadIdx.x * V + v] = status[v];
    __syncthreads();
    for (int item = thread; item < pixels * count; item += kThreads) {
      const int pixel = item / count, b = item % count;
      put(encoded, plan.encoded, (start + pixel) * plan.bands + base + b, tile[b][pixel % V * kWarp + pixel / V]);
    }
    if (base + kTile >= plan.bands) break;
    __syncthreads();  // the next bands overwrite the tile
  }

  if (thread >= pixels) return;
  int all = 0;
#pragma unroll
  for (int slice = 0; slice < kSlices; ++slice) all |= seen[slice][thread];
  const bool valid = !(all & kMissing) && (limits.ignore != 0 || all & kNonZero);
  statuses[start + thread] = valid ? kValid | (all & (kSaturated | kDrifted)) : 0;
}

struct Lines {
  const void* raw;
  void* encoded;
  uint8_t* statuses;
  int count;
  Type type;  // of `raw`
};

template <class Raw>
cudaError_t launch_typed(const Plan& plan, const Lines& lines, cudaStream_t stream) {
  constexpr int V = 4;
  const auto aligned = [](const void* data, size_t item) {
    return reinterpret_cast<uintptr_t>(data) % (V * item) == 0;
  };
  const bool packed = plan.samples % V == 0 && aligned(lines.raw, sizeof(Raw)) &&
                      aligned(plan.pixel_gain, sizeof(float)) && aligned(plan.bias, sizeof(float));
  return launch(packed ? convert<Raw, V> : convert<Raw, 1>,
                dim3(lines.count, ceil_div(plan.samples, kWarp * (packed ? V : 1))), dim3(kWarp, kSlices), stream,
                static_cast<const Raw*>(lines.raw), plan, lines.encoded, lines.statuses);
}

inline cudaError_t launch_lines(const Plan& plan, const Lines& lines, cudaStream_t stream) {
  switch (lines.type) {
    case kUint8: return launch_typed<uint8_t>(plan, lines, stream);
    case kUint16: return launch_typed<uint16_t>(plan, lines, stream);
    case kInt16: return launch_typed<int16_t>(plan, lines, stream);
    default: return launch_typed<float>(plan, lines, stream);
  }
}

inline cudaError_t launch_any(const Call& call) {
  const Tensor *in = call.inputs, &raw = in[kRaw];
  const bool profile = in[kBias].size() > 0;
  const int count = raw.dims[0], raw_bands = raw.dims[1], samples = raw.dims[2];
  const Plan plan = {in[kLimits].as<Limits>(),
                     in[kBands].as<Band>(),
                     in[kTaps].as<Tap>(),
                     in[kRepairs].as<Repair>(),
                     in[kPixelGain].as<float>(),
                     profile ? in[kBias].as<float>() : nullptr,
                     raw_bands,
                     static_cast<int>(in[kBands].dims[0]),
                     samples,
                     call.output.type};
  const Lines lines = {raw.data, call.output.data, in[kStatus].as<uint8_t>(), count, raw.type};
  return launch_lines(plan, lines, call.stream);
}

inline const char* fault(const Call& call) {
  const Tensor *in = call.inputs, &raw = in[kRaw];
  const Type from = raw.type, to = call.output.type;
  if (raw.rank != 3 || (from != kUint8 && from != kUint16 && from != kInt16 && from != kFloat32))
    return "the lines must be [lines, bands, samples] of uint8, uint16, int16 or float32";
  if (to != kFloat32 && to != kFloat16 && to != kUint8 && to != kInt8)
    return "the result must be float32, float16, uint8 or int8";
  const auto rows_of = [](const Tensor& table, size_t bytes) { return table.dims[1] * sizeof(int32_t) == bytes; };
  const bool tables = in[kLimits].size() * sizeof(float) == sizeof(Limits) && rows_of(in[kBands], sizeof(Band)) &&
                      rows_of(in[kTaps], sizeof(Tap)) && rows_of(in[kRepairs], sizeof(Repair));
  const bool frames = in[kBias].size() == 0 || (in[kBias].size() == in[kBands].dims[0] * raw.dims[2] &&
                                                in[kPixelGain].size() == raw.dims[1] * raw.dims[2]);
  const bool status = in[kStatus].type == kUint8 && in[kStatus].size() == raw.dims[0] * raw.dims[2];
  return tables && frames && status ? nullptr : "the tables do not fit the lines";
}

const Operator kOperator = {
    "SwathIngest",
    "*fiiiff*",
    false,
    {},
    [](const double*) { return Shape{{{kRaw, 0}, {kRaw, 2}, {kBands, 0}, {-1, 1}}}; },
    fault,
    no_workspace,
    launch_any,
};

// What a run calls, through gpu/ingest.py. It only queues the kernel. Null, or what went wrong.
SWATH_EXPORT const char* swath_cuda_ingest(const Plan* plan, const Lines* lines, cudaStream_t stream) {
  const cudaError_t error = launch_lines(*plan, *lines, stream);
  return error ? cudaGetErrorString(error) : nullptr;
}

}  // namespace swath::ingest
