// Reads and writes a group of neighbouring channels of one pixel, in any layout.
// In CHW32 and HWC8 a group is 16 bytes and moves in one instruction. In NCHW its values lie a
// plane apart and move one by one, which lets a kernel change the layout as it goes.
#pragma once

#include "common.cuh"

namespace swath {

// The channels in a group. FP32 has no vectorised layout, so its groups suit an INT8 result.
template <class T>
constexpr int kGroup = std::is_same_v<T, __half> ? 8 : 16;

// The most threads that take neighbouring groups of one pixel: together they fill a cache line.
constexpr int kMaxAbreast = 8;

// Conversion instructions run at a fraction of the rate of additions, and INT8 needs one a byte.
// A float just above 2 ** 23 holds an integer in its low bits, so moving bytes in and out of one
// converts exactly without them.
template <int N>
__device__ __forceinline__ void load_vector(const int8_t* __restrict__ from, float (&values)[N]) {
  const auto words = *reinterpret_cast<const Pack<uint32_t, N / 4>*>(from);
#pragma unroll
  for (int k = 0; k < N; ++k) {
    const uint32_t plus_128 = words.items[k / 4] ^ 0x80808080u;
    values[k] = __uint_as_float(__byte_perm(plus_128, 0x4b000000u, 0x7440 + k % 4)) - 8388736.0f;
  }
}

// Rounds half to even and saturates, as `stored` does.
template <int N>
__device__ __forceinline__ void store_vector(int8_t* __restrict__ to, const float (&values)[N]) {
  Pack<uint32_t, N / 4> words;
#pragma unroll
  for (int word = 0; word < N / 4; ++word) {
    uint32_t bits[4];
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      const float clamped = fminf(fmaxf(values[4 * word + k], -128.0f), 127.0f);
      bits[k] = __float_as_uint(__fadd_rn(clamped, 12582912.0f));
    }
    words.items[word] = __byte_perm(__byte_perm(bits[0], bits[1], 0x40), __byte_perm(bits[2], bits[3], 0x40), 0x5410);
  }
  *reinterpret_cast<Pack<uint32_t, N / 4>*>(to) = words;
}

template <int N>
__device__ __forceinline__ void load_vector(const __half* __restrict__ from, float (&values)[N]) {
  load(from, values);
}

template <int N>
__device__ __forceinline__ void store_vector(__half* __restrict__ to, const float (&values)[N]) {
  store(to, values);
}

// A feature tensor as a kernel sees it. `channel` is always the first of a group.
template <class T>
struct Map {
  T* data;
  int channels, padded, plane;  // `padded` counts the channels with their padding
  bool vectorised;

  Map() = default;
  explicit Map(const Tensor& tensor)
      : data(tensor.as<T>()),
        channels(tensor.dims[1]),
        padded(tensor.padded_channels()),
        plane(tensor.plane()),
        vectorised(tensor.layout != kLinear) {}

  __device__ T* start(int image) const { return data + static_cast<int64_t>(image) * padded * plane; }

  __device__ T* vector_at(int image, unsigned channel, unsigned pixel) const {
    if constexpr (std::is_same_v<T, __half>) return start(image) + (pixel * padded + channel);
    return start(image) + ((channel / 32 * plane + pixel) * 32 + channel % 32);
  }

  // The values past the last channel mean nothing, and may be NaN.
  template <bool Vectorised, int N>
  __device__ __forceinline__ void read(int image, int channel, int pixel, float (&values)[N]) const {
    if constexpr (Vectorised) {
      load_vector(vector_at(image, channel, pixel), values);
    } else {
      const T* from = start(image);
#pragma unroll
      for (int k = 0; k < N; ++k) {
        // A short group repeats the last channel, so that no branch stands between the loads.
        const unsigned offset = min(channel + k, channels - 1) * plane + pixel;
        values[k] = static_cast<float>(from[offset]);
      }
    }
  }

  // Padding is written as zeros, because the convolution that reads it multiplies it in.
  template <int N>
  __device__ __forceinline__ void write(int image, int channel, int pixel, float (&values)[N]) const {
    if constexpr (!std::is_same_v<T, float>) {
      if (vectorised) {
#pragma unroll
        for (int k = 0; k < N; ++k) values[k] = k < channels - channel ? values[k] : 0.0f;
        store_vector(vector_at(image, channel, pixel), values);
        return;
      }
    }
    T* to = start(image) + (channel * plane + pixel);
#pragma unroll
    for (int k = 0; k < N; ++k, to += plane)
      if (k < channels - channel) *to = stored<T>(values[k]);
  }
};

// How threads share a map: `abreast` neighbours take neighbouring groups of one pixel, and the
// next ones the next pixel. `stacks` such sets of groups cover the channels.
struct Walk {
  int abreast;  // a power of two
  int stacks;

  // For a kernel that reads x and writes all of y, in groups of `group` channels.
  Walk(const Tensor& x, const Tensor& y, int group) {
    const int groups = ceil_div(y.padded_channels(), group);
    // Unless both are HWC8, one 32-byte sector of the vectorised side leaves the most neighbouring
    // pixels to a warp.
    int wanted = x.layout == kChw32 || y.layout == kChw32 ? 32 / group : 2;
    if (x.layout == y.layout && x.layout != kChw32) wanted = x.layout == kHwc8 ? kMaxAbreast : 1;
    abreast = 1;
    while (2 * abreast <= std::min(wanted, groups)) abreast *= 2;
    stacks = ceil_div(groups, abreast);
  }

  // The group and the pixel of the `index`-th thread, where a stack has `pixels` of them.
  __device__ int group(unsigned index, unsigned pixels) const {
    return index / abreast / pixels * abreast + index % abreast;
  }
  __device__ int pixel(unsigned index, unsigned pixels) const { return index / abreast % pixels; }
};

// Calls `chosen` with whether x is vectorised, as a type.
template <class T, class Chosen>
cudaError_t with_layout(const Tensor& x, Chosen chosen) {
  if constexpr (!std::is_same_v<T, float>)
    if (x.layout != kLinear) return chosen(std::true_type{});
  return chosen(std::false_type{});
}

// Calls `linear` if x and y are both NCHW, and otherwise `grouped` as `with_layout` does.
template <class T, class U, class Linear, class Grouped>
cudaError_t by_layouts(const Tensor& x, const Tensor& y, Linear linear, Grouped grouped) {
  if constexpr (!std::is_same_v<U, float>) {
    if (x.layout != kLinear || y.layout != kLinear) return with_layout<T>(x, grouped);
  } else if constexpr (!std::is_same_v<T, float>) {
    if (x.layout != kLinear) return grouped(std::true_type{});
  }
  return linear();
}

}  // namespace swath
