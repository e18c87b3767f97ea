// TensorRT plugins: one IPluginV3 class serves every operator. Weights arrive as inputs, so a plugin
// owns no device memory and its whole state is its settings. Needs no link to libnvinfer.
#include <NvInfer.h>

#include <algorithm>
#include <cstdio>
#include <cstring>
#include <new>

#include "operator.h"

namespace swath {
namespace {

using namespace nvinfer1;

constexpr char kVersion[] = "1";
constexpr char kNamespace[] = "";

ILoggerFinder* logger_finder = nullptr;

// Logs `fault`, if there is one, and returns TensorRT's status for it.
int32_t report(const Operator& op, const char* fault) {
  if (!fault) return 0;
  char message[256];
  std::snprintf(message, sizeof message, "%s: %s", op.name, fault);
  if (ILogger* logger = logger_finder ? logger_finder->findLogger() : nullptr)
    logger->log(ILogger::Severity::kERROR, message);
  else std::fprintf(stderr, "%s\n", message);
  return -1;
}

Type own_type(DataType type) {
  if (type == DataType::kINT8) return kInt8;
  return type == DataType::kHALF ? kFloat16 : type == DataType::kINT32 ? kInt32 : kFloat32;
}

Layout own_layout(TensorFormat format) {
  if (format == TensorFormat::kCHW32) return kChw32;
  return format == TensorFormat::kHWC8 ? kHwc8 : kLinear;
}

bool takes_format(const PluginTensorDesc& feature) {
  const Layout layout = own_layout(feature.format);
  if (layout == kLinear) return feature.format == TensorFormat::kLINEAR;
  return goes_with(layout, own_type(feature.type));
}

Tensor tensor(const Dims& dims, const PluginTensorDesc& desc, const void* data) {
  Tensor result = {const_cast<void*>(data), own_type(desc.type), dims.nbDims, {1, 1, 1, 1}, own_layout(desc.format)};
  std::copy_n(dims.d, std::clamp(dims.nbDims, 0, kMaxRank), result.dims);
  return result;
}

// An operator's settings as plugin fields, with the storage that those point to.
class Fields {
 public:
  // Without `values`, the names and types alone.
  const PluginFieldCollection* describe(const Operator& op, const double* values) {
    int32_t count = 0;
    for (; count < kMaxSettings && op.settings[count].name; ++count) {
      const Setting& setting = op.settings[count];
      const void* data = nullptr;
      if (values && setting.whole) data = &(whole_[count] = static_cast<int32_t>(values[count]));
      if (values && !setting.whole) data = &(real_[count] = static_cast<float>(values[count]));
      const auto type = setting.whole ? PluginFieldType::kINT32 : PluginFieldType::kFLOAT32;
      fields_[count] = PluginField(setting.name, data, type, 1);
    }
    collection_.nbFields = count;
    collection_.fields = fields_;
    return &collection_;
  }

 private:
  int32_t whole_[kMaxSettings];
  float real_[kMaxSettings];
  PluginField fields_[kMaxSettings];
  PluginFieldCollection collection_;
};

template <class T>
double read(const void* data) {
  T value;
  std::memcpy(&value, data, sizeof value);  // a plan's fields need not be aligned
  return static_cast<double>(value);
}

bool read_field(const PluginField& field, double& value) {
  if (!field.data || field.length != 1) return false;
  switch (field.type) {
    case PluginFieldType::kINT32: value = read<int32_t>(field.data); return true;
    case PluginFieldType::kINT64: value = read<int64_t>(field.data); return true;
    case PluginFieldType::kFLOAT32: value = read<float>(field.data); return true;
    default: return false;
  }
}

class Plugin final : public IPluginV3, public IPluginV3OneCore, public IPluginV3OneBuild, public IPluginV3OneRuntime {
 public:
  Plugin(const Operator& op, const double* settings) : op_(op), count_(std::strlen(op.kinds)) {
    std::copy_n(settings, kMaxSettings, settings_);
  }

  IPluginCapability* getCapabilityInterface(PluginCapabilityType type) noexcept override {
    if (type == PluginCapabilityType::kBUILD) return static_cast<IPluginV3OneBuild*>(this);
    if (type == PluginCapabilityType::kRUNTIME) return static_cast<IPluginV3OneRuntime*>(this);
    return static_cast<IPluginV3OneCore*>(this);
  }

  IPluginV3* clone() noexcept override { return new (std::nothrow) Plugin(op_, settings_); }
  IPluginV3* attachToContext(IPluginResourceContext*) noexcept override { return clone(); }
  const char* getPluginName() const noexcept override { return op_.name; }
  const char* getPluginVersion() const noexcept override { return kVersion; }
  const char* getPluginNamespace() const noexcept override { return kNamespace; }
  int32_t getNbOutputs() const noexcept override { return 1; }

  const PluginFieldCollection* getFieldsToSerialize() noexcept override { return fields_.describe(op_, settings_); }

  int32_t configurePlugin(const DynamicPluginTensorDesc*, int32_t count, const DynamicPluginTensorDesc*,
                          int32_t) noexcept override {
    return check_count(count);
  }

  int32_t getOutputDataTypes(DataType* outputs, int32_t, const DataType* inputs,
                             int32_t count) const noexcept override {
    if (check_count(count)) return -1;
    outputs[0] = result_of(inputs[first_feature()]);
    return 0;
  }

  int32_t getOutputShapes(const DimsExprs* inputs, int32_t count, const DimsExprs*, int32_t, DimsExprs* outputs,
                          int32_t, IExprBuilder& builder) noexcept override {
    const Shape shape = op_.shape(settings_);
    outputs[0].nbDims = kMaxRank;
    for (int axis = 0; axis < kMaxRank; ++axis) {
      const auto [input, value, divisor] = shape.dims[axis];
      if (input >= count || (input >= 0 && value >= inputs[input].nbDims))
        return report(op_, "an input is missing or has too few axes");
      outputs[0].d[axis] = input < 0 ? builder.constant(value) : inputs[input].d[value];
      if (divisor > 1)
        outputs[0].d[axis] =
            builder.operation(DimensionOperation::kFLOOR_DIV, *outputs[0].d[axis], *builder.constant(divisor));
    }
    return 0;
  }

  // May look only at positions up to `position`: TensorRT has not chosen the later ones yet.
  // The result's layout is free of the features', so that neither side needs a reformat. That makes
  // at most ten combinations, of the hundred that TensorRT will time.
  bool supportsFormatCombination(int32_t position, const DynamicPluginTensorDesc* all, int32_t count,
                                 int32_t) noexcept override {
    const PluginTensorDesc& desc = all[position].desc;
    if (!takes_inputs(op_, count) || !takes_format(desc)) return false;
    if (position >= count) return desc.type == result_of(all[first_feature()].desc.type);
    const char kind = input_kind(op_, position);
    if (kind != 'T') return desc.type == (kind == 'i' ? DataType::kINT32 : DataType::kFLOAT);
    const PluginTensorDesc& first = all[first_feature()].desc;
    if (position > first_feature()) return desc.type == first.type && desc.format == first.format;
    if (desc.type == DataType::kHALF) return result_of(desc.type) == desc.type;
    return desc.type == DataType::kFLOAT || desc.type == DataType::kINT8;
  }

  size_t getWorkspaceSize(const DynamicPluginTensorDesc* inputs, int32_t count, const DynamicPluginTensorDesc*,
                          int32_t) const noexcept override {
    if (check_count(count)) return 0;
    Tensor largest[kMaxInputs];
    for (int index = 0; index < count; ++index) largest[index] = tensor(inputs[index].max, inputs[index].desc, nullptr);
    return op_.workspace({settings_, largest, count, {}, nullptr, nullptr});
  }

  // TensorRT calls this before the first `enqueue`, which is not told how many inputs it has.
  int32_t onShapeChange(const PluginTensorDesc*, int32_t count, const PluginTensorDesc*, int32_t) noexcept override {
    if (check_count(count)) return -1;
    count_ = count;
    return 0;
  }

  int32_t enqueue(const PluginTensorDesc* input_descs, const PluginTensorDesc* output_descs, const void* const* inputs,
                  void* const* outputs, void* workspace, cudaStream_t stream) noexcept override {
    Tensor given[kMaxInputs];
    for (int index = 0; index < count_; ++index)
      given[index] = tensor(input_descs[index].dims, input_descs[index], inputs[index]);
    const Tensor output = tensor(output_descs[0].dims, output_descs[0], outputs[0]);
    return report(op_, run(op_, {settings_, given, count_, output, workspace, stream}));
  }

 private:
  int first_feature() const { return static_cast<int>(std::strchr(op_.kinds, 'T') - op_.kinds); }

  DataType result_of(DataType feature) const {
    const Type type = output_type(op_, settings_, own_type(feature));
    return type == kInt8 ? DataType::kINT8 : type == kFloat16 ? DataType::kHALF : DataType::kFLOAT;
  }

  int32_t check_count(int32_t count) const {
    return report(op_, takes_inputs(op_, count) ? nullptr : "the number of inputs is wrong");
  }

  const Operator& op_;
  int32_t count_;
  double settings_[kMaxSettings];
  Fields fields_;
};

class Creator final : public IPluginCreatorV3One {
 public:
  explicit Creator(const char* name) : op_(*find_operator(name)), names_(fields_.describe(op_, nullptr)) {}

  IPluginV3* createPlugin(const char*, const PluginFieldCollection* given, TensorRTPhase) noexcept override {
    double settings[kMaxSettings] = {};
    for (int index = 0; index < names_->nbFields; ++index) {
      const Setting& setting = op_.settings[index];
      settings[index] = setting.initial;
      for (int k = 0; given && k < given->nbFields; ++k) {
        const PluginField& field = given->fields[k];
        if (!field.name || std::strcmp(field.name, setting.name) != 0) continue;
        if (!read_field(field, settings[index]) || !in_range(setting, settings[index])) {
          char fault[128];
          std::snprintf(fault, sizeof fault, "%s must be one number from %g to %g", setting.name, setting.low,
                        setting.high);
          report(op_, fault);
          return nullptr;
        }
      }
    }
    return new (std::nothrow) Plugin(op_, settings);
  }

  const PluginFieldCollection* getFieldNames() noexcept override { return names_; }
  const char* getPluginName() const noexcept override { return op_.name; }
  const char* getPluginVersion() const noexcept override { return kVersion; }
  const char* getPluginNamespace() const noexcept override { return kNamespace; }

 private:
  const Operator& op_;
  Fields fields_;
  const PluginFieldCollection* names_;
};

}  // namespace
}  // namespace swath

SWATH_EXPORT void setLoggerFinder(nvinfer1::ILoggerFinder* finder) { swath::logger_finder = finder; }

SWATH_EXPORT nvinfer1::IPluginCreatorInterface* const* getCreators(int32_t& count) {
  using swath::Creator;
  static Creator channel("SwathChannelGate"), spatial("SwathSpatialGate"), fusion("SwathLevelFusion"),
      align("SwathRoiAlign"), cells("SwathCellPool");
  static nvinfer1::IPluginCreatorInterface* const creators[] = {&channel, &spatial, &fusion, &align, &cells};
  count = sizeof creators / sizeof *creators;
  return creators;
}
