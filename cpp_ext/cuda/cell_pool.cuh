// The mean or the maximum of each cell of a map: what a sliding gate pools in continuous mode.
// x is read once, in its stored type. Rows and columns past the last whole cell are left out.
#pragma once

#include "layouts.cuh"

namespace swath::cell_pool {

enum Input { kX };
enum Field { kCellHeight, kCellWidth, kMaximum, kInputScale };

constexpr int kThreads = 256;

struct Cells {
  int height, width;  // of one
  int rows, columns;  // how many there are in a plane
  int map_width, map_plane;
};

// One thread a cell. Neighbouring threads take neighbouring cells, so a warp reads along a row.
template <class T, class U, int V>
__global__ void __launch_bounds__(kThreads)
    pool(const T* __restrict__ x, Cells cells, int64_t count, bool maximum, float step, U* __restrict__ y) {
  const int64_t index = static_cast<int64_t>(blockIdx.x) * kThreads + threadIdx.x;
  if (index >= count) return;
  const int in_plane = cells.rows * cells.columns, cell = index % in_plane;
  x += index / in_plane * cells.map_plane + cell / cells.columns * cells.height * cells.map_width +
       cell % cells.columns * cells.width;
  float sum = 0, highest = -INFINITY;
#pragma unroll 4
  for (int row = 0; row < cells.height; ++row)
    for (int column = 0; column < cells.width; column += V) {
      float values[V];
      load(x + row * cells.map_width + column, values);
#pragma unroll
      for (int v = 0; v < V; ++v) sum += values[v], highest = fmaxf(highest, values[v]);
    }
  y[index] = stored<U>(step * (maximum ? highest : sum / (cells.height * cells.width)));
}

// One thread a group of channels of a cell. blockIdx.x counts the blocks of each image in turn.
template <class T, class U, bool Vectorised>
__global__ void __launch_bounds__(kThreads, 3)
    pool_groups(Map<T> x, Cells cells, Walk walk, int blocks, bool maximum, float step, Map<U> y) {
  constexpr int N = kGroup<T>;
  const int image = blockIdx.x / blocks, index = blockIdx.x % blocks * kThreads + threadIdx.x;
  const int channel = walk.group(index, y.plane) * N, cell = walk.pixel(index, y.plane);
  if (channel >= y.padded) return;
  const int corner = cell / cells.columns * cells.height * cells.map_width + cell % cells.columns * cells.width;
  float pooled[N];
#pragma unroll
  for (int k = 0; k < N; ++k) pooled[k] = maximum ? -INFINITY : 0.0f;
  for (int row = 0; row < cells.height; ++row)
#pragma unroll 4
    for (int column = 0; column < cells.width; ++column) {
      float values[N];
      x.template read<Vectorised>(image, channel, corner + row * cells.map_width + column, values);
#pragma unroll
      for (int k = 0; k < N; ++k) pooled[k] = maximum ? fmaxf(pooled[k], values[k]) : pooled[k] + values[k];
    }
  const float gain = maximum ? step : step / (cells.height * cells.width);
#pragma unroll
  for (int k = 0; k < N; ++k) pooled[k] *= gain;
  y.write(image, channel, cell, pooled);
}

template <class T, class U>
cudaError_t launch_typed(const Call& call) {
  const Tensor &x = call.inputs[kX], &y = call.output;
  const Cells cells = {call.setting(kCellHeight),   call.setting(kCellWidth),    static_cast<int>(y.dims[2]),
                       static_cast<int>(y.dims[3]), static_cast<int>(x.dims[3]), static_cast<int>(x.plane())};
  const bool maximum = call.setting(kMaximum);
  const float step = call.settings[kInputScale];
  const auto linear = [&] {
    constexpr int V = 4;
    const bool packed = packs<T>(x, V) && cells.width % V == 0 && cells.map_width % V == 0;
    return launch(packed ? pool<T, U, V> : pool<T, U, 1>, ceil_div(y.size(), kThreads), kThreads, call.stream,
                  x.as<T>(), cells, y.size(), maximum, step, y.as<U>());
  };
  return by_layouts<T, U>(x, y, linear, [&](auto vectorised) {
    const Walk walk(x, y, kGroup<T>);
    const int blocks = ceil_div(walk.stacks * walk.abreast * y.plane(), kThreads);
    return launch(pool_groups<T, U, decltype(vectorised)::value>, y.dims[0] * blocks, kThreads, call.stream, Map<T>(x),
                  cells, walk, blocks, maximum, step, Map<U>(y));
  });
}

inline Shape shape(const double* settings) {
  const int height = settings[kCellHeight], width = settings[kCellWidth];
  return {{{kX, 0}, {kX, 1}, {kX, 2, height}, {kX, 3, width}}};
}

const Operator kOperator = {
    "SwathCellPool",
    "T",
    false,
    {{"cell_height", true, 8, 1, 1024},
     {"cell_width", true, 8, 1, 1024},
     {"maximum", true, 0, 0, 1},
     kInputScaleSetting},
    shape,
    [](const Call&) -> const char* { return nullptr; },
    no_workspace,
    [](const Call& call) {
      const Type type = call.inputs[kX].type;
      if (type == kInt8) return launch_typed<int8_t, float>(call);
      return type == kFloat16 ? launch_typed<__half, __half>(call) : launch_typed<float, float>(call);
    },
};

}  // namespace swath::cell_pool
