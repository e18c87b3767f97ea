// What the kernels work on: rings of rows, layers with packed weights, and per-thread scratch.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <limits>
#include <optional>
#include <type_traits>
#include <vector>

#include "api.h"
#include "buffer.h"
#include "autotuner.h"

namespace swath {

constexpr int kPanel = 16;         // channels are stored, and computed, in groups of this many
constexpr int kBlock = 32;         // pixels, or cells, in one call of a kernel
constexpr int kTileBlock = 24;     // Winograd tiles that share one pass over the weights
constexpr int kMaxTiles = 72;      // that do so where the weights are many
constexpr int kLargestBlock = 96;  // pixels that do so in the direct form
constexpr int kNarrowBlock = 256;  // and in the narrow one
constexpr int kWidestVector = 64;  // bytes; reads and copies may run this far past their end
constexpr int kTileWidth = 4;      // output columns of a Winograd tile
constexpr int kMaxPoints = 36;     // transformed values per channel of a tile

constexpr int64_t kEndless = std::numeric_limits<int64_t>::max() / 2;  // a flight line's height, until it ends

constexpr int ceil_div(int a, int b) { return (a + b - 1) / b; }
constexpr int round_up(int a, int b) { return ceil_div(a, b) * b; }

// A row's place among images that are stacked one above the other. A flight line is image 0.
struct Place {
  int64_t image, y;
};

// The latest rows of a tensor, channels last. Margin columns, and one extra row that stands for
// every row outside the image, hold the zero point, so that small windows never test for an edge.
// Kernels may read a vector's worth of pixels past a row's end.
struct Ring {
  Ring(const SwathTensor& tensor, int samples)
      : spec(tensor),
        width(samples / tensor.stride + tensor.extra_columns),
        pixel(round_up(tensor.channels, kPanel) * tensor.bytes),
        row_bytes(size_t(round_up(width, kTileWidth) + 2) * pixel),
        data(row_bytes * (tensor.capacity + 1) + kWidestVector + kPanel * pixel,
             tensor.bytes == 1 ? tensor.zero_point : 0) {}

  uint8_t* outside() { return data.data() + spec.capacity * row_bytes + pixel; }
  uint8_t* row(int64_t index) {
    return index >= 0 && index < height ? data.data() + index % spec.capacity * row_bytes + pixel : outside();
  }
  uint8_t* row(int64_t image, int64_t y) { return y >= 0 && y < period ? row(image * period + y) : outside(); }
  Place place(int64_t index) const { return index < period ? Place{0, index} : Place{index / period, index % period}; }

  SwathTensor spec;
  int width, pixel;
  size_t row_bytes;
  Buffer<uint8_t> data;
  int64_t period = 0;  // the height of one whole image
  int64_t height = 0;  // of all in the stack
  int64_t first = 0;   // the rows that the current step computes
  int rows = 0;
};

// A stack of images, or one flight line, on its way through the network.
struct Image {
  std::vector<Ring> rings;
  const uint8_t* input = nullptr;
  void* output = nullptr;
  int lines = 0, stacked = 1;
  int64_t position = 0;  // of the current strip's first line
};

struct Dense {
  int inputs = 0, outputs = 0;  // outputs is a multiple of kPanel
  Buffer<float> weight, bias;   // [panel][inputs][kPanel]
};

// The order in which an instruction set reads weights. A run is those of one output channel that
// lie side by side.
struct Packing {
  int word_run;                          // in Winograd's form; 0 if it has none
  int (*paired)(int depth, int panels);  // how many of its terms are paired
  int byte_run;                          // in the direct form
  int bundle;                            // panels that the direct form multiplies together
  int taken_off;                         // from each stored value by the direct form: 128 makes it signed
  int largest;                           // weight that it can multiply
  int lanes;                             // 32-bit values in a vector
};

constexpr int kDirectStep = 16;       // the direct form's depth is a multiple of this
constexpr int kStretchBytes = 24576;  // of weights, which with the sums fit a first-level cache
constexpr int kInPlaceBytes = 36864;  // the same where there are no patches or sums to keep
constexpr int kLargestBundle = 4;

// Some channels of an input, as Winograd's form reads them: from `top` and `left` of a tile's
// first pixel on, at the layer's stride.
struct Source {
  int input, first, channels, top, left;
  int slot;  // among a tile's operands
};

// The product at one of Winograd's points, which leaves out the operands that are always zero there.
struct Point {
  int first, depth;
  int paired;      // terms of the depth: see `Paired` in isa_avx2.cpp
  size_t weights;  // from the start of a panel's
};

// Sources that are transformed and summed together: as many as cannot overflow the sums.
struct Pass {
  std::vector<Source> sources;
  Point points[kMaxPoints];
  int pitch = 0, plane = 0;  // between the operands of two tiles, and of two points
  size_t panel_pitch = 0;
  Buffer<int16_t> weights;  // [panel][point][depth / run][kPanel][run]
  Buffer<int32_t> offsets;  // [point][panel][kPanel]: the paired weights' products
};

// What a matrix product needs of the above, for some panels at one point.
struct Matrix {
  const int16_t* weights;
  const int32_t* offsets;
  ptrdiff_t panel_pitch, pitch;
  int depth, paired;
};

// Bytes that lie side by side under a window: `row` counts its rows through all inputs.
struct Stretch {
  int row, offset, bytes;
};

struct Layer {
  SwathLayer spec;                      // its pointers are only good while the layer is built
  int tile_rows = 1, tile_columns = 1;  // of one item: 4 x 4 or 2 x 4 for a Winograd tile
  int block = kBlock;                   // the most items in one call of its kernel
  int grain = 4;                        // blocks start on multiples of the matrix product's rows
  int depth = 0;                        // terms of each dot product, padded
  int panels = 0;
  Buffer<int8_t> filters;          // kDirect: [bundle][depth / run][panel][kPanel][run]
  std::vector<Stretch> stretches;  // kDirect, if it reads its inputs in place
  std::vector<Pass> passes;        // Winograd's
  // kNarrow: where each term lies among the planes. Its filters are [row parity, if folded]
  // [group of outputs][term][output][4].
  std::vector<int> terms;
  int group = 0;             // outputs
  bool folded = false;       // the two taps that fall on one repeated row are added up
  Buffer<int32_t> taps;      // kDepthwise: [panel][tap][kPanel]
  bool scaled_bias = false;  // Winograd's: the bias goes in before the output transform
  Buffer<int32_t> bias;
  Buffer<float> multiplier, slope;
  Buffer<float> float_weights, float_bias;  // [panel][depth][kPanel]
  std::vector<SwathStep> steps;
  bool residual = false;    // the steps only add two tensors of bytes
  Buffer<float> constants;  // [row][panel][kPanel]
  std::vector<SwathSpan> spans;
  Dense squeeze, excite;

  int points() const { return tile_rows == 2 ? 24 : kMaxPoints; }
  // The last copy into a patch may run past its end. An odd number of lines spreads them over the cache.
  int patch_pitch() const { return (round_up(depth, kWidestVector) + kWidestVector) | kWidestVector; }
};

// Asks for stretches of memory a few lines at a time, so that they arrive while products are made.
class Fetcher {
 public:
  void clear() { count_ = lines_ = 0; }
  void add(const uint8_t* start, size_t bytes) {
    if (count_ < kCapacity) stretches_[count_++] = {start, start + bytes}, lines_ += int(bytes / 64 + 1);
  }
  void spread_over(int turns) { each_ = ceil_div(lines_, turns), current_ = 0; }
  void take_turn() {
    for (int left = each_; left && current_ < count_;) {
      auto [at, end] = stretches_[current_];
      for (; left && at < end; --left, at += 64) __builtin_prefetch(at, 0, 2);
      stretches_[current_].first = at, current_ += at >= end;
    }
  }

 private:
  static constexpr int kCapacity = 64;
  std::pair<const uint8_t*, const uint8_t*> stretches_[kCapacity];
  int count_ = 0, lines_ = 0, each_ = 0, current_ = 0;
};

struct Scratch {
  Fetcher fetcher;
  Autotuner autotuner;
  Buffer<int8_t> patches;    // [pixel][patch_pitch]
  Buffer<int16_t> operands;  // [point][tile][pitch]
  Buffer<int32_t> offsets;   // [point][tile]
  Buffer<int32_t> sums;      // [panel][point][tile][kPanel]
  Buffer<int32_t> totals;    // [panel][tile][pixel][kPanel]: of the passes so far
  Buffer<int32_t> columns;   // [cell][channel]: a gate's window, summed along the track
  Buffer<float> floats;
  std::vector<const uint8_t*> pointers;  // a window's rows, then its pixels
};
constexpr int kSumPlane = (kMaxTiles + 1) * kPanel, kPanelSums = kMaxPoints * kSumPlane;
constexpr int kPanelsAtOnce = 4;
constexpr int kTilePixels = 16;
// The narrow form makes this many pixels at most at once, and may run that far past its block's end.
constexpr int kNarrowStep = 64, kPlaneBytes = 4 * (kNarrowBlock + kNarrowStep + 16),
              kLogitPitch = kNarrowBlock + kNarrowStep + 16;
constexpr int kMaxRows = 8;  // of a direct product, which may run that far past the block's end
constexpr int kBundlePlane = (kLargestBlock + kMaxRows + 1) * kPanel;
static_assert(kLargestBundle * kBundlePlane <= kPanelsAtOnce * kPanelSums);

// Whether a convolution doubles this input's rows and columns.
inline bool repeats(const SwathLayer& spec, const SwathTensor& input, const SwathTensor& output) {
  return input.stride * spec.stride > output.stride * spec.shuffle;
}

void pack_winograd(Layer& layer, const SwathTensor* tensors, Packing packing);
Layer pack_layer(const SwathLayer& spec, const SwathTensor* tensors, Packing packing);

// Items [begin, end) of a layer's current step: Winograd tiles, pixels or cells, counted row by
// row. Convolutions compute only the given panels, which start on a bundle.
struct Work {
  int begin, end, first_panel, last_panel;
  int next_end = 0;  // of the block that this worker does next, if that is of the same layer
};
// Does at most a block of them.
using Kernel = void (*)(const Layer&, Image&, Scratch&, const Work&);
struct Isa {
  const char* name;
  Packing packing;
  Kernel run;
  int64_t (*spin_int8)(int64_t turns);  // returns the multiply-adds it did
};
extern const Isa kPortable;
#if defined(__x86_64__)
extern const Isa kAvx2, kAvx512, kAvx512Vnni, kAvx512Paired;
#elif defined(__aarch64__)
extern const Isa kNeon, kNeonDotprod, kNeonI8mm;
#if defined(__clang__) || __GNUC__ >= 10
#define SWATH_COMPILES_I8MM
#endif
#endif

}  // namespace swath
