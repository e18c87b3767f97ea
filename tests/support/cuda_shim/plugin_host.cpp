// Plays TensorRT's part: takes a plugin through building, serialising, reloading and one enqueue.
#include <NvInfer.h>

#include <algorithm>
#include <cstring>
#include <deque>
#include <memory>
#include <string>
#include <vector>

using namespace nvinfer1;

extern "C" IPluginCreatorInterface* const* getCreators(int32_t& count);

struct Buffer {
  void* data;
  DataType type;
  int32_t rank;
  int64_t dims[4];
  TensorFormat format;
};

namespace {

const DynamicPluginTensorDesc kUnchosen = {{{}, DataType::kBOOL, TensorFormat::kDLA_HWC4, -1}};

struct Number : IDimensionExpr {
  explicit Number(int64_t value) : value(value) {}
  int64_t value;
};

struct Numbers : apiv::VExprBuilder {
  const IDimensionExpr* constant(int64_t value) override { return &all.emplace_back(value); }
  const IDimensionExpr* operation(DimensionOperation which, const IDimensionExpr& a,
                                  const IDimensionExpr& b) override {
    if (which != DimensionOperation::kFLOOR_DIV) return nullptr;
    return constant(static_cast<const Number&>(a).value / static_cast<const Number&>(b).value);
  }
  const IDimensionExpr* declareSizeTensor(int32_t, const IDimensionExpr&,
                                          const IDimensionExpr&) override { return nullptr; }
  std::deque<Number> all;
};

struct Builder : IExprBuilder {
  explicit Builder(Numbers& numbers) { mImpl = &numbers; }
};

template <class Capability>
Capability& as(IPluginV3& plugin, PluginCapabilityType type) {
  return *static_cast<Capability*>(plugin.getCapabilityInterface(type));
}

IPluginV3OneRuntime& runtime_of(IPluginV3& plugin) {
  return as<IPluginV3OneRuntime>(plugin, PluginCapabilityType::kRUNTIME);
}

IPluginCreatorV3One* find_creator(decltype(getCreators) library, const char* name) {
  int32_t count;
  for (auto creators = library(count); count--;) {
    auto creator = static_cast<IPluginCreatorV3One*>(creators[count]);
    if (std::strcmp(creator->getPluginName(), name) == 0) return creator;
  }
  return nullptr;
}

// Only copies of the serialised fields outlive the plugin, as in a plan.
IPluginV3* reload(IPluginCreatorV3One& creator, std::unique_ptr<IPluginV3> plugin) {
  const PluginFieldCollection& saved = *runtime_of(*plugin).getFieldsToSerialize();
  std::deque<std::string> storage;
  std::vector<PluginField> fields(saved.fields, saved.fields + saved.nbFields);
  for (PluginField& field : fields) {
    field.name = storage.emplace_back(field.name).c_str();
    field.data = storage.emplace_back(static_cast<const char*>(field.data), 4).data();
  }
  plugin.reset();
  const PluginFieldCollection loaded = {static_cast<int32_t>(fields.size()), fields.data()};
  plugin.reset(creator.createPlugin("reloaded", &loaded, TensorRTPhase::kRUNTIME));
  return runtime_of(*plugin).attachToContext(nullptr);
}

// Tries every type and format at `position` and after, as TensorRT's builder does. The positions
// not yet chosen hold values that no plugin takes.
void search(IPluginV3OneBuild& build, std::vector<DynamicPluginTensorDesc>& all, size_t position,
            std::string& found) {
  if (position == all.size()) {
    for (const DynamicPluginTensorDesc& each : all)
      found += std::to_string(static_cast<int>(each.desc.type)) + ":" +
               std::to_string(static_cast<int>(each.desc.format)) + " ";
    found += "\n";
    return;
  }
  PluginTensorDesc& desc = all[position].desc;
  for (int type = 0; type < EnumMax<DataType>(); ++type)
    for (int format = 0; format < EnumMax<TensorFormat>(); ++format) {
      desc.type = static_cast<DataType>(type);
      desc.format = static_cast<TensorFormat>(format);
      if (build.supportsFormatCombination(position, all.data(), all.size() - 1, 1))
        search(build, all, position + 1, found);
    }
  desc = kUnchosen.desc;
}

}  // namespace

// Every combination that a plugin with `count` inputs takes: a line of type:format for each.
extern "C" const char* host_combinations(const char* name, const PluginField* fields,
                                         int32_t field_count, int32_t count) {
  static std::string found;
  const PluginFieldCollection given = {field_count, fields};
  std::unique_ptr<IPluginV3> plugin(
      find_creator(getCreators, name)->createPlugin("node", &given, TensorRTPhase::kBUILD));
  std::vector<DynamicPluginTensorDesc> all(count + 1, kUnchosen);
  found.clear();
  search(as<IPluginV3OneBuild>(*plugin, PluginCapabilityType::kBUILD), all, 0, found);
  return found.c_str();
}

// The fields of a plugin from any build of the library, once it has been saved and loaded.
extern "C" const PluginFieldCollection* host_round_trip(decltype(getCreators) library,
                                                        const char* name, const PluginField* fields,
                                                        int32_t field_count) {
  static std::unique_ptr<IPluginV3> plugin;
  IPluginCreatorV3One& creator = *find_creator(library, name);
  const PluginFieldCollection given = {field_count, fields};
  plugin.reset(creator.createPlugin("node", &given, TensorRTPhase::kBUILD));
  plugin.reset(reload(creator, std::move(plugin)));
  return runtime_of(*plugin).getFieldsToSerialize();
}

// Without `output->data`, only fills in the output's type and shape. Returns the step that failed.
extern "C" const char* host_run(const char* name, const PluginField* fields, int32_t field_count,
                                const Buffer* inputs, int32_t count, Buffer* output) {
  IPluginCreatorV3One* creator = find_creator(getCreators, name);
  if (!creator) return "getCreators";
  const PluginFieldCollection given = {field_count, fields};
  std::unique_ptr<IPluginV3> plugin(creator->createPlugin("node", &given, TensorRTPhase::kBUILD));
  if (!plugin) return "createPlugin";
  plugin.reset(plugin->clone());
  auto& build = as<IPluginV3OneBuild>(*plugin, PluginCapabilityType::kBUILD);

  Numbers numbers;
  Builder builder(numbers);
  std::vector<DataType> types;
  std::vector<DimsExprs> shapes(count + 1);
  for (int index = 0; index < count; ++index) {
    types.push_back(inputs[index].type);
    shapes[index].nbDims = inputs[index].rank;
    for (int axis = 0; axis < inputs[index].rank; ++axis)
      shapes[index].d[axis] = numbers.constant(inputs[index].dims[axis]);
  }
  if (build.getOutputDataTypes(&output->type, 1, types.data(), count)) return "getOutputDataTypes";
  if (build.getOutputShapes(shapes.data(), count, nullptr, 0, &shapes[count], 1, builder))
    return "getOutputShapes";
  output->rank = shapes[count].nbDims;
  for (int axis = 0; axis < output->rank; ++axis)
    output->dims[axis] = static_cast<const Number*>(shapes[count].d[axis])->value;
  if (!output->data) return nullptr;

  std::vector<DynamicPluginTensorDesc> dynamic(count + 1, kUnchosen);
  std::vector<PluginTensorDesc> fixed;
  std::vector<void*> pointers;
  for (int index = 0; index <= count; ++index) {
    const Buffer& buffer = index < count ? inputs[index] : *output;
    Dims dims = {buffer.rank, {}}, unknown = {buffer.rank, {-1, -1, -1, -1}};
    std::copy_n(buffer.dims, buffer.rank, dims.d);
    fixed.push_back({dims, buffer.type, buffer.format, 1});
    pointers.push_back(buffer.data);
    dynamic[index] = {{unknown, buffer.type, buffer.format, 1}, dims, dims, dims};
    if (!build.supportsFormatCombination(index, dynamic.data(), count, 1))
      return "supportsFormatCombination";
  }
  if (build.configurePlugin(dynamic.data(), count, &dynamic[count], 1)) return "configurePlugin";
  const size_t size = build.getWorkspaceSize(dynamic.data(), count, &dynamic[count], 1);
  const std::string guard(4096, '\xff');
  std::string workspace = std::string(size, '\xff') + guard;

  plugin.reset(reload(*creator, std::move(plugin)));
  IPluginV3OneRuntime& runtime = runtime_of(*plugin);
  if (runtime.onShapeChange(fixed.data(), count, &fixed[count], 1)) return "onShapeChange";
  if (runtime.enqueue(fixed.data(), &fixed[count], pointers.data(), &pointers[count],
                      workspace.data(), nullptr))
    return "enqueue";
  return workspace.substr(size) == guard ? nullptr : "wrote past the workspace";
}
