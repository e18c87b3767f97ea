// The C interface of the native INT8 engine. cpp_ext/engine/library.py mirrors it.
#pragma once
#include <cstdint>

extern "C" {

enum SwathKind : int32_t {
  kLoad,
  kConv,
  kFloatConv,
  kMaxPool,
  kAveragePool,
  kResize,
  kCopy,
  kFormula,
  kChannelMax,
  kCellSum,
  kGate,
  kOutput
};
// How a kConv is computed. An instruction set that lacks a form takes the direct one. Winograd's are
// named by a tile's rows: 2 and 4 are for 3 x 3 windows, and 3 is for 7 x 7 with a stride of 2.
enum SwathForm : int32_t { kDirect, kWinograd2, kWinograd4, kDepthwise, kWinograd3, kNarrow, kForms };
// What lies beyond the image. kAbsent is for pools, which then leave it out.
enum SwathBorder : int32_t { kZero, kAbsent, kEdge, kReflect };
enum SwathGrid : int32_t { kHalfPixel, kAsymmetric, kAlignCorners };
// Where the last layer, a kConv or a kOutput, writes: to the caller, and not to a ring.
enum SwathSink : int32_t { kRing, kClasses, kLogits, kWithConfidence };
enum SwathOperation : int32_t {
  kInput,
  kConstant,
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kMax,
  kMin,
  kSigmoid,
  kExp,
  kErf,
  kSqrt,
  kLog
};

struct SwathTensor {
  int32_t channels;
  int32_t zero_point;                 // the stored value that means 0.0
  int32_t stride;                     // input lines per row, and samples per column
  int32_t extra_rows, extra_columns;  // beyond those that the stride gives
  int32_t delay;                      // rows by which it trails the input
  int32_t capacity;                   // rows kept
  int32_t bytes;                      // per value: 1, or 4 for floats and cell sums
  float scale;
};

constexpr int kMaxInputs = 8;

// kFormula: `a` and `b` are earlier steps; or `a` is an input, or a row of `constants`.
struct SwathStep {
  int32_t operation, a, b;
};
// kCopy: `count` channels of an input go to one of the pixels that each pixel becomes.
struct SwathSpan {
  int32_t phase, input, from, to, count;
};

struct SwathLayer {
  int32_t kind, form, sink;
  int32_t output;
  int32_t input_count;
  // A gate reads {x, cell sums}. A convolution reads them concatenated; if it is a centred 3 x 3,
  // it repeats the pixels of those that are half its size.
  int32_t inputs[kMaxInputs];
  int32_t height, width, stride, dilation_y, dilation_x, top, left, border;  // of a window
  int32_t groups;          // each has whole panels of outputs, but for kDepthwise
  int32_t shuffle;         // convolutions and kCopy: each pixel becomes shuffle x shuffle pixels
  int32_t floor, ceiling;  // of a stored output
  int32_t grid;            // kResize
  int32_t reach;           // kGate: cells to each side
  int32_t hidden;          // kGate: width between its two dense layers
  int32_t count;           // of steps or spans
  const int8_t* weight;    // [out, in / groups, height, width], within -64..64
  const int32_t* bias;
  const float* multiplier;  // from the accumulator to the stored output
  const float *float_weight, *float_bias;
  const SwathStep* steps;
  const float* constants;  // [row, channel]
  const SwathSpan* spans;
  const float *squeeze, *squeeze_bias, *slope, *excite, *excite_bias;  // kGate, [out, in]
};

// sizeof(SwathLayer) and kForms, by which a library left from an older checkout is known.
int swath_engine_layer_size();
int swath_engine_forms();

// The name of the index-th instruction set this CPU can run, best first; null past the last.
const char* swath_engine_isa(int index);

// With a `stack` of 0, one long image arrives in strips. Otherwise each item of a batch is a whole
// image, and that many go through each layer together. Returns null if memory or threads run out.
void* swath_engine_create(int isa, const SwathTensor* tensors, int tensor_count, const SwathLayer* layers,
                          int layer_count, int lines, int samples, int workers, int stack);
void swath_engine_run(void* engine, const uint8_t* input, int batch, int valid, void* output);
// Copies the rows of a tensor that trail the latest strip by `delay` lines, as [row][column][channel].
void swath_engine_read(void* engine, int tensor, int delay, void* output);
// Gives later strips another width. Returns 0 if memory runs out, and the engine is then of no use.
int swath_engine_resize(void* engine, int samples);
// From now on, each worker adds its time in each layer to the caller's array [workers][layers].
void swath_engine_time_layers(void* engine, int64_t* nanoseconds);
void swath_engine_reset(void* engine);
void swath_engine_destroy(void* engine);

// Multiply-adds a second that one thread reaches with direct 8-bit dot products in registers.
double swath_int8_peak(double seconds);
}
