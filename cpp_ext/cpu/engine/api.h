// The C interface of the native INT8 engine. cpp_ext/engine.py mirrors these structs.
#pragma once
#include <cstdint>

extern "C" {

enum SwathKind : int32_t { kLoad, kConv3, kConv1, kPool, kCellSum, kGate, kClasses, kLogits };

struct SwathTensor {
  int32_t channels;
  int32_t zero;      // the stored value that means 0.0
  int32_t rate;      // input lines per row, and samples per column
  int32_t delay;     // rows by which it trails the input
  int32_t capacity;  // rows kept
  int32_t bytes;     // per value: 1, or 4 for cell sums
};

constexpr int kMostInputs = 4;

struct SwathLayer {
  int32_t kind;
  int32_t output;
  int32_t input_count;
  int32_t inputs[kMostInputs];  // a convolution reads them concatenated; a gate reads {x, cell sums}
  int32_t shuffle;              // kConv1: each pixel becomes shuffle x shuffle pixels
  int32_t floor;                // the least stored output: the zero point after a ReLU, else 0
  int32_t reach;                // kGate: cells to each side
  int32_t hidden;               // kGate: width between its two dense layers
  float input_scale, output_scale;  // kGate
  const int8_t* weight;             // [out, in, k, k]
  const int32_t* bias;
  const float* multiplier;          // from the accumulator to the stored output, or to a logit
  const float *squeeze, *squeeze_bias, *slope, *excite, *excite_bias;  // kGate, [out, in]
};

// The name of the index-th instruction set this CPU can run, best first; null past the last.
const char* swath_engine_isa(int index);

// `streaming`: one long image that arrives in strips. Otherwise each item of a batch is a whole
// image. Returns null if memory or threads run out.
void* swath_engine_create(int isa, const SwathTensor* tensors, int tensor_count,
                          const SwathLayer* layers, int layer_count, int lines, int samples,
                          int workers, int streaming);
void swath_engine_run(void* engine, const uint8_t* input, int batch, int valid, void* output);
void swath_engine_reset(void* engine);
void swath_engine_destroy(void* engine);

// Multiply-adds a second that one thread reaches with direct 8-bit dot products in registers.
double swath_int8_peak(double seconds);
}
