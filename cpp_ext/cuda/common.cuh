// Vector loads, reductions and launches shared by the kernels. Arithmetic is always FP32.
#pragma once

#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include <algorithm>
#include <cmath>
#include <type_traits>

#include "operator.h"

namespace swath {

constexpr int kWarp = 32;

// V neighbours that move in one memory transaction.
template <class T, int V>
struct alignas(sizeof(T) * V) Pack {
  T items[V];
};

// The most neighbours that one transaction moves, both as T and as U.
template <class T, class U>
constexpr int kWidest = 16 / (sizeof(T) > sizeof(U) ? sizeof(T) : sizeof(U));

// A feature is its stored value times `input_scale`. With an `output_scale`, the result is INT8.
constexpr Setting kInputScaleSetting = {"input_scale", false, 1, 1e-30, 1e30};
constexpr Setting kOutputScaleSetting = {kOutputScaleName, false, 0, 0, 1e30};

// What a result is multiplied by to be stored.
inline float per_step(double output_scale) { return output_scale > 0 ? 1 / output_scale : 1; }

// INT8 rounds half to even and saturates, as QuantizeLinear does.
template <class T>
__device__ __forceinline__ T stored(float value) {
  if constexpr (std::is_same_v<T, int8_t>) value = rintf(fminf(fmaxf(value, -128.0f), 127.0f));
  return static_cast<T>(value);
}

template <int V, class T>
__device__ __forceinline__ void load(const T* __restrict__ from, float (&values)[V]) {
  const Pack<T, V> pack = *reinterpret_cast<const Pack<T, V>*>(from);
#pragma unroll
  for (int v = 0; v < V; ++v) values[v] = static_cast<float>(pack.items[v]);
}

template <int V, class T>
__device__ __forceinline__ void store(T* __restrict__ to, const float (&values)[V]) {
  Pack<T, V> pack;
#pragma unroll
  for (int v = 0; v < V; ++v) pack.items[v] = stored<T>(values[v]);
  *reinterpret_cast<Pack<T, V>*>(to) = pack;
}

struct Sum {
  __device__ float operator()(float a, float b) const { return a + b; }
};

struct Max {
  __device__ float operator()(float a, float b) const { return fmaxf(a, b); }
};

// Every lane gets the result.
template <class Combine>
__device__ __forceinline__ float warp_reduce(float value, Combine combine) {
#pragma unroll
  for (int step = kWarp / 2; step > 0; step /= 2) value = combine(value, __shfl_xor_sync(0xffffffffu, value, step));
  return value;
}

// Every thread of a one-dimensional block of whole warps gets the result.
template <class Combine>
__device__ __forceinline__ float block_reduce(float value, Combine combine, float identity) {
  __shared__ float partial[kWarp];
  const unsigned lane = threadIdx.x % kWarp;
  value = warp_reduce(value, combine);
  if (lane == 0) partial[threadIdx.x / kWarp] = value;
  __syncthreads();
  value = lane < blockDim.x / kWarp ? partial[lane] : identity;
  __syncthreads();  // the next call overwrites `partial`
  return warp_reduce(value, combine);
}

__device__ __forceinline__ float sigmoid(float value) { return 1.0f / (1.0f + expf(-value)); }

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }

// Whether every plane of an NCHW tensor starts on a boundary of `width` items.
template <class T>
bool packs(const Tensor& tensor, int width) {
  const auto address = reinterpret_cast<uintptr_t>(tensor.data);
  return tensor.plane() % width == 0 && address % (width * sizeof(T)) == 0;
}

// Calls `typed` with a value of the features' type and one of the result's: see `output_type`.
template <class Typed>
cudaError_t with_types(Type feature, Type result, Typed typed) {
  if (feature == kFloat16) return typed(__half{}, __half{});
  if (feature == kInt8) return result == kInt8 ? typed(int8_t{}, int8_t{}) : typed(int8_t{}, 0.0f);
  return result == kInt8 ? typed(0.0f, int8_t{}) : typed(0.0f, 0.0f);
}

inline Shape like(int input) { return {{{input, 0}, {input, 1}, {input, 2}, {input, 3}}}; }

inline size_t no_workspace(const Call&) { return 0; }

// A function call in place of chevrons, so that a host compiler can read this source too.
template <class... Parameters, class... Arguments>
cudaError_t launch(void (*kernel)(Parameters...), dim3 grid, dim3 block, cudaStream_t stream, Arguments... arguments) {
  cudaLaunchConfig_t config{};
  config.gridDim = grid;
  config.blockDim = block;
  config.stream = stream;
  return cudaLaunchKernelEx(&config, kernel, arguments...);
}

}  // namespace swath
