// What a kernel family looks like from outside. The C interface and the plugins both run on this.
#pragma once

#include <cuda_runtime_api.h>

#include <cstddef>
#include <cstdint>

namespace swath {

constexpr int kMaxRank = 4;
constexpr int kMaxLevels = 8;
constexpr int kMaxInputs = 4 + kMaxLevels;
constexpr int kMaxSettings = 6;
constexpr char kOutputScaleName[] = "output_scale";

// In the order of TYPES in kernels.py.
enum Type : int32_t { kFloat32, kFloat16, kInt32, kUint8, kInt8, kUint16, kInt16 };

// TensorRT's layouts, in the order of LAYOUTS in layouts.py. As C arrays they are [N][C][H][W],
// [N][ceil(C / 32)][H][W][32] and [N][H][W][ceil(C / 8) * 8].
enum Layout : int32_t { kLinear, kChw32, kHwc8 };

// Whether features of this type may have this layout: the one that its convolutions use, or NCHW.
inline bool goes_with(Layout layout, Type type) {
  return layout == kLinear || (layout == kChw32 && type == kInt8) || (layout == kHwc8 && type == kFloat16);
}

// Dense, in device memory. `dims` leave out the layout's padding. Axes past `rank` have size 1.
struct Tensor {
  void* data;
  Type type;
  int32_t rank;
  int64_t dims[kMaxRank];
  Layout layout;

  int64_t size() const { return dims[0] * dims[1] * dims[2] * dims[3]; }
  int64_t plane() const { return dims[2] * dims[3]; }
  int64_t padded_channels() const {
    const int64_t vector = layout == kChw32 ? 32 : layout == kHwc8 ? 8 : 1;
    return (dims[1] + vector - 1) / vector * vector;
  }
  template <class T>
  T* as() const {
    return static_cast<T*>(data);
  }
};

struct Call {
  const double* settings;  // in the order of Operator::settings
  const Tensor* inputs;
  int32_t count;
  Tensor output;
  void* workspace;
  cudaStream_t stream;

  int setting(int index) const { return static_cast<int>(settings[index]); }
};

struct Setting {
  const char* name;
  bool whole;
  double initial, low, high;
};

// One axis of the output: axis `value` of input `input` over `divisor`, rounded down, or the
// constant `value` if `input` < 0.
struct Extent {
  int input;
  int value;
  int divisor = 1;
};

struct Shape {
  Extent dims[kMaxRank];
};

struct Operator {
  const char* name;
  // One letter an input: T is the feature type (FP32, FP16 or INT8), f is FP32, i is
  // INT32 and * is left to `fault`.
  const char* kinds;
  // Whether the last input repeats, once for each pyramid level.
  bool pyramid;
  Setting settings[kMaxSettings];  // ends at the first without a name
  Shape (*shape)(const double* settings);
  // Null if the inputs' shapes fit each other, else what is wrong.
  const char* (*fault)(const Call&);
  // Bytes of scratch memory. It never falls when an input grows.
  size_t (*workspace)(const Call&);
  cudaError_t (*launch)(const Call&);
};

const Operator* find_operator(const char* name);
bool takes_inputs(const Operator& op, int count);
char input_kind(const Operator& op, int index);
// INT8 if there is an `output_scale`; else FP16 from FP16, and FP32 from the other two.
Type output_type(const Operator& op, const double* settings, Type feature);
bool in_range(const Setting& setting, double value);

// Both return null on success, else a message that lives for ever.
const char* check(const Operator& op, const Call& call);
const char* run(const Operator& op, const Call& call);

}  // namespace swath

#define SWATH_EXPORT extern "C" __attribute__((visibility("default")))
