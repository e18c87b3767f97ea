// The C interface for classifiers of single pixels, in FP32. cpp_ext/engine/pixels.py mirrors it, and
// formats/model/pixel_plan.py says what each field means.
#pragma once
#include <cstdint>

extern "C" {

enum SwathPixelOp : int32_t {
  kPixelAdd,
  kPixelSubtract,
  kPixelMultiply,
  kPixelDivide,
  kPixelMaximum,
  kPixelMinimum,
  kPixelGreater,
  kPixelEqual,
  kPixelExp,
  kPixelLog,
  kPixelSqrt,
  kPixelMatrix,
  kPixelTrees,
};

struct SwathPixelStep {
  SwathPixelOp op;
  int32_t places, inputs, outputs;  // `first` is [places, inputs]; `second` and `results` are [places, outputs]
  int32_t trees, splits, leaves, leaf_width;
  const int32_t *first, *second, *results;
  const float* weights;  // a matrix [outputs, inputs], or the leaves [leaves, leaf_width]
  const int32_t *roots, *targets, *features, *children, *missing;
  const float* thresholds;
};

struct SwathPixelPlan {
  int32_t bands, patch_lines, patch_samples, planes, constant_count, step_count, classes;
  const float* constants;
  const SwathPixelStep* steps;
  const int32_t* scores;
};

// Returns null if memory ran out. `portable` takes the kernels that need no instruction set of their own.
void* swath_pixels_create(const SwathPixelPlan* plan, int workers, int portable);
// Takes [pixels, bands], in lines of `width`, and classifies the patch that begins at each of the first `count`.
// Writes the classes [count] or the scores [classes, count], whichever is not null.
void swath_pixels_run(void* engine, const float* pixels, int64_t width, int64_t count, uint8_t* classes, float* scores);
void swath_pixels_destroy(void* engine);
}
