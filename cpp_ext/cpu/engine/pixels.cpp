// Runs a classifier of single pixels: packs its steps, and shares blocks of pixels among the threads.
#include <memory>

#include "pixels/plan.h"
#include "thread_pool.h"

namespace swath::pixels {
namespace {

constexpr int64_t kTaskPixels = 256;
constexpr size_t kCacheLine = 64;

template <typename T>
T* aligned(std::vector<T>& storage, size_t count) {
  storage.resize(count + kCacheLine / sizeof(T));
  void* start = storage.data();
  size_t room = storage.size() * sizeof(T);
  return static_cast<T*>(std::align(kCacheLine, count * sizeof(T), start, room));
}

std::vector<int32_t> offsets(const int32_t* planes, size_t count, int32_t pitch) {
  std::vector<int32_t> result(planes, planes + count);
  for (int32_t& each : result) each *= pitch;
  return result;
}

Step pack_step(const SwathPixelStep& given, int32_t pitch) {
  const size_t places = given.places, inputs = given.inputs, outputs = given.outputs;
  Step step{given.op,
            given.places,
            given.inputs,
            given.outputs,
            offsets(given.first, places * inputs, pitch),
            offsets(given.second, places * outputs, pitch),
            offsets(given.results, places * outputs, pitch),
            {},
            given.op == kPixelTrees ? pack_forest(given) : Forest{}};
  if (given.op != kPixelMatrix) return step;
  step.weights.resize((outputs + kPanelRows - 1) / kPanelRows * kPanelRows * inputs);
  for (size_t row = 0; row < outputs; ++row)
    for (size_t k = 0; k < inputs; ++k)
      step.weights[(row / kPanelRows * inputs + k) * kPanelRows + row % kPanelRows] = given.weights[row * inputs + k];
  return step;
}

Kernel* best_kernel() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return run_avx2;
#endif
  return run_portable;
}

class Engine {
 public:
  Engine(const SwathPixelPlan& given, int workers, bool portable)
      : kernel_(portable ? run_portable : best_kernel()), workers_(workers), pool_(workers) {
    const SwathPixelStep* const end = given.steps + given.step_count;
    const bool has_trees = std::any_of(given.steps, end, [](const auto& step) { return step.op == kPixelTrees; });
    plan_.bands = given.bands;
    plan_.patch_lines = given.patch_lines;
    plan_.patch_samples = given.patch_samples;
    const int32_t inputs = given.patch_lines * given.patch_samples * given.bands;
    plan_.block = has_trees ? kTreeBlock : kStrip;
    plan_.pitch = has_trees ? kTreeBlock + kStrip : kStrip;  // or one strip of every plane would share a cache set
    plan_.scores = offsets(given.scores, given.classes, plan_.pitch);
    size_t rank_bytes = 0, leaf_size = 0;
    for (const SwathPixelStep* step = given.steps; step != end; ++step) {
      const Forest& forest = plan_.steps.emplace_back(pack_step(*step, plan_.pitch)).forest;
      rank_bytes = std::max<size_t>(rank_bytes, forest.rank_bytes);
      leaf_size = std::max<size_t>(leaf_size, forest.leaf_size);
    }
    for (Worker& each : workers_) {
      each.space = {aligned(each.planes, size_t(given.planes) * plan_.pitch),
                    aligned(each.leaf_sums, leaf_size * kTreeBlock), aligned(each.ranks, rank_bytes)};
      for (int32_t k = 0; k < given.constant_count; ++k)
        std::fill_n(each.space.planes + (inputs + k) * plan_.pitch, plan_.block, given.constants[k]);
    }
  }

  void run(const float* pixels, int64_t width, int64_t count, uint8_t* classes, float* scores) {
    pool_.run(int((count + kTaskPixels - 1) / kTaskPixels), [&](int task, int worker) {
      const int64_t end = std::min(count, (task + 1) * kTaskPixels);
      for (int64_t at = task * kTaskPixels; at < end; at += plan_.block) {
        const auto here = int32_t(std::min<int64_t>(plan_.block, end - at));
        kernel_(plan_, workers_[worker].space,
                {pixels + at * plan_.bands, width, here, classes ? classes + at : nullptr,
                 scores ? scores + at : nullptr, count});
      }
    });
  }

 private:
  struct Worker {
    std::vector<float> planes, leaf_sums;
    std::vector<int8_t> ranks;
    Workspace space;
  };

  Kernel* kernel_;
  Plan plan_;
  std::vector<Worker> workers_;
  ThreadPool pool_;
};

}  // namespace
}  // namespace swath::pixels

void* swath_pixels_create(const SwathPixelPlan* plan, int workers, int portable) {
  try {
    return new swath::pixels::Engine(*plan, workers, portable);
  } catch (const std::exception&) {
    return nullptr;
  }
}

void swath_pixels_run(void* engine, const float* pixels, int64_t width, int64_t count, uint8_t* classes,
                      float* scores) {
  static_cast<swath::pixels::Engine*>(engine)->run(pixels, width, count, classes, scores);
}

void swath_pixels_destroy(void* engine) { delete static_cast<swath::pixels::Engine*>(engine); }
