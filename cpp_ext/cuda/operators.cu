// The one translation unit with device code: the table of operators, and the checks they share.
#include <cstring>

#include "cell_pool.cuh"
#include "channel_gate.cuh"
#include "ingest.cuh"
#include "level_fusion.cuh"
#include "roi_align.cuh"
#include "spatial_gate.cuh"

namespace swath {
namespace {

const Operator* const kOperators[] = {&channel_gate::kOperator, &spatial_gate::kOperator, &level_fusion::kOperator,
                                      &roi_align::kOperator,    &cell_pool::kOperator,    &ingest::kOperator};

// Offsets within one image are 32-bit, with room for a thread to step past the end.
constexpr int64_t kLargestImage = int64_t{1} << 30;

const char* layout_fault(const Tensor& tensor, bool is_feature) {
  if (tensor.layout == kLinear) return nullptr;
  if (!is_feature || !goes_with(tensor.layout, tensor.type))
    return "only INT8 features can be CHW32, and only FP16 features HWC8";
  const bool aligned = reinterpret_cast<uintptr_t>(tensor.data) % 16 == 0;
  return aligned ? nullptr : "a vectorised tensor must start on a multiple of 16 bytes";
}

const char* input_fault(char kind, const Tensor& input, Type feature, Layout layout) {
  if (input.rank < 0 || input.rank > kMaxRank) return "an input has over four axes";
  if (input.padded_channels() * input.plane() > kLargestImage) return "an input is too large";
  if (auto fault = layout_fault(input, kind == 'T')) return fault;
  if (kind == 'f' && input.type != kFloat32) return "weights, boxes and scales must be FP32";
  if (kind == 'i' && input.type != kInt32) return "indices must be INT32";
  if (kind != 'T') return nullptr;
  if (input.rank != 4 || input.plane() == 0) return "features must be NCHW, with pixels";
  if (input.layout != layout) return "the levels differ in layout";
  const bool known = feature == kFloat32 || feature == kFloat16 || feature == kInt8;
  return known && input.type == feature ? nullptr : "features must be all FP32, FP16 or INT8";
}

const char* output_fault(const Operator& op, const Call& call, Type feature) {
  if (call.output.type != output_type(op, call.settings, feature))
    return "the result's type does not go with the features' and output_scale";
  return feature == kFloat16 && call.output.type == kInt8 ? "FP16 features cannot give INT8" : nullptr;
}

}  // namespace

const Operator* find_operator(const char* name) {
  for (const Operator* op : kOperators)
    if (std::strcmp(op->name, name) == 0) return op;
  return nullptr;
}

bool takes_inputs(const Operator& op, int count) {
  const int least = std::strlen(op.kinds);
  return count >= least && count < least + (op.pyramid ? kMaxLevels : 1);
}

char input_kind(const Operator& op, int index) { return op.kinds[std::min<size_t>(index, std::strlen(op.kinds) - 1)]; }

Type output_type(const Operator& op, const double* settings, Type feature) {
  for (int index = 0; index < kMaxSettings && op.settings[index].name; ++index)
    if (std::strcmp(op.settings[index].name, kOutputScaleName) == 0 && settings[index] > 0) return kInt8;
  return feature == kFloat16 ? kFloat16 : kFloat32;
}

bool in_range(const Setting& setting, double value) {
  return value >= setting.low && value <= setting.high && (!setting.whole || value == std::floor(value));
}

const char* check(const Operator& op, const Call& call) {
  if (!takes_inputs(op, call.count)) return "the number of inputs is wrong";
  for (int index = 0; index < kMaxSettings && op.settings[index].name; ++index)
    if (!in_range(op.settings[index], call.settings[index])) return "a setting is out of range";
  for (const Extent& extent : op.shape(call.settings).dims)
    if (extent.input >= call.count) return "the target level is missing";
  const char* first = std::strchr(op.kinds, 'T');
  const Type feature = first ? call.inputs[first - op.kinds].type : kFloat32;
  const Layout layout = first ? call.inputs[first - op.kinds].layout : kLinear;
  for (int index = 0; index < call.count; ++index)
    if (auto fault = input_fault(input_kind(op, index), call.inputs[index], feature, layout)) return fault;
  if (auto fault = layout_fault(call.output, first != nullptr)) return fault;
  if (auto fault = first ? output_fault(op, call, feature) : nullptr) return fault;
  return op.fault(call);
}

const char* run(const Operator& op, const Call& call) {
  if (auto fault = check(op, call)) return fault;
  if (call.output.size() == 0) return nullptr;  // an empty grid is a launch error
  if (call.output.padded_channels() * call.output.plane() > kLargestImage) return "the result is too large";
  const cudaError_t error = op.launch(call);
  return error ? cudaGetErrorString(error) : nullptr;
}

}  // namespace swath
