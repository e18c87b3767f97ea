// Runs the layers over a strip or a batch of tiles, and shares the work among threads.
#include <chrono>

#include "plan.h"
#include "tasks.h"
#include "thread_pool.h"

#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace swath {
namespace {

std::vector<const Isa*> usable_isas() {
  std::vector<const Isa*> found;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
    if (__builtin_cpu_supports("avx512vnni")) {
      found = {&kAvx512Vnni, &kAvx512Paired};
      if (__builtin_cpu_is("amd")) std::swap(found[0], found[1]);  // Intel's have no adders to spare
    }
    found.push_back(&kAvx512);
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back(&kAvx2);
#elif defined(__aarch64__)
#if defined(__linux__)
  // HWCAP2_I8MM and HWCAP_ASIMDDP, which older C libraries do not name.
#if defined(SWATH_COMPILES_I8MM)
  if (getauxval(AT_HWCAP2) & 1 << 13) found.push_back(&kNeonI8mm);
#endif
  if (getauxval(AT_HWCAP) & 1 << 20) found.push_back(&kNeonDotprod);
#endif
  found.push_back(&kNeon);
#endif
  found.push_back(&kPortable);
  return found;
}

// Grows `scratch` to what the layer's kernel needs.
void make_room(Scratch& scratch, const Layer& layer) {
  auto grow = [](auto& buffer, size_t size) { buffer.resize(std::max(buffer.size(), size)); };
  const SwathLayer& spec = layer.spec;
  const size_t patches = size_t(layer.block + kMaxRows) * layer.patch_pitch();
  const size_t gate = std::max(layer.squeeze.outputs, layer.excite.outputs);
  if (spec.kind == kConv && spec.form == kDirect) grow(scratch.patches, patches);
  if (spec.form == kNarrow) {
    grow(scratch.patches, layer.terms.back() + 12 * kPlaneBytes);
    grow(scratch.floats, size_t(layer.panels * kPanel + layer.group) * kLogitPitch);
  }
  for (const Pass& pass : layer.passes)
    grow(scratch.operands, std::max(size_t(layer.points()) * pass.plane + kWidestVector, kHugePage / sizeof(int16_t)));
  if (layer.passes.size() > 1) grow(scratch.totals, size_t(layer.panels) * layer.block * kTilePixels * kPanel);
  if (!layer.stretches.empty()) grow(scratch.pointers, size_t(spec.input_count) * spec.height * kLargestBlock);
  if (spec.kind == kFloatConv) grow(scratch.floats, patches);
  grow(scratch.offsets, kMaxPoints * kMaxTiles);
  grow(scratch.sums, kPanelsAtOnce * kPanelSums);
  grow(scratch.columns, (kBlock + 2 * size_t(spec.reach)) * gate);
  grow(scratch.floats,
       std::max({2 * kBlock * gate, layer.steps.size() * kBlock * kPanel, size_t(kLargestBlock) * kPanel}));
  grow(scratch.pointers, std::max<size_t>(size_t(spec.height) * (spec.width + 1), 2 * spec.reach + 1));
}

class Engine {
 public:
  Engine(const Isa& isa, const SwathTensor* tensors, int tensor_count, const SwathLayer* layers, int layer_count,
         int lines, int samples, int workers, int stack)
      : kernel_(isa.run),
        stack_(stack),
        layers_(layer_count),
        scratch_(workers),
        images_(stack == 1 ? workers : 1),
        tasks_(layers_, workers),
        pool_(workers) {
    std::atomic<bool> failed{false};
    pool_.run(layer_count, [&](int i, int) {
      try {
        layers_[i] = pack_layer(layers[i], tensors, isa.packing);
      } catch (const std::exception&) {
        failed = true;
      }
    });
    if (failed) throw std::bad_alloc();
    for (Scratch& scratch : scratch_)
      for (const Layer& layer : layers_) make_room(scratch, layer);
    for (Image& image : images_) {
      image.lines = lines;
      for (int i = 0; i < tensor_count; ++i) image.rings.emplace_back(tensors[i], samples);
    }
    const SwathLayer& last = layers[layer_count - 1];
    const size_t pixels = size_t(lines) * samples;
    input_bytes_ = pixels * tensors[0].channels * tensors[0].bytes;
    output_bytes_ = last.sink == kLogits ? pixels * tensors[last.output].channels * sizeof(float) : pixels;
    if (last.sink == kWithConfidence) output_bytes_ = pixels * sizeof(uint16_t);
  }

  void reset() { position_ = 0, end_ = kEndless; }

  void time_layers(int64_t* spent) { spent_ = spent; }

  void resize(int samples) {
    for (Ring& ring : images_[0].rings) ring = Ring(SwathTensor(ring.spec), samples);
  }

  void read(int tensor, int delay, uint8_t* to) {
    Image& image = images_[0];
    Ring& ring = image.rings[tensor];
    const size_t size = size_t(ring.spec.channels) * ring.spec.bytes;
    const int64_t first = (image.position - delay) / ring.spec.stride;
    for (int row = 0; row < image.lines / ring.spec.stride; ++row, to += ring.width * size) {
      const uint8_t* from = ring.row(first + row);
      if (size == size_t(ring.pixel)) std::memcpy(to, from, ring.width * size);
      else
        for (int x = 0; x < ring.width; ++x) std::memcpy(to + x * size, from + size_t(x) * ring.pixel, size);
    }
  }

  void run(const uint8_t* input, int batch, int valid, uint8_t* output) {
    const int lines = images_[0].lines;
    if (!stack_) {
      if (valid < lines) end_ = std::min(end_, position_ + valid);
      begin_strip(images_[0], input, output);
      position_ += lines;
      return run_together(images_[0]);
    }
    auto begin_tiles = [&](Image& image, int tile, int count) -> Image& {
      image.input = input + tile * input_bytes_, image.output = output + tile * output_bytes_, image.stacked = count;
      for (Ring& ring : image.rings) {
        ring.period = lines / ring.spec.stride + ring.spec.extra_rows;
        ring.height = ring.rows = int(count * ring.period);
      }
      return image;
    };
    // A tile for each worker needs no waiting between layers; the odd ones are then shared.
    const int whole = stack_ == 1 ? batch - batch % int(scratch_.size()) : 0;
    pool_.run(whole, [&](int tile, int worker) {
      Image& image = begin_tiles(images_[worker], tile, 1);
      for (const Layer& layer : layers_) {
        const Work all = {0, Grid(layer, image).items, 0, layer.panels};
        for (int block = 0; block < block_count(layer, all); ++block)
          compute(layer, image, worker, block_of(layer, all, block));
      }
    });
    for (int tile = whole; tile < batch; tile += stack_)
      run_together(begin_tiles(images_[0], tile, std::min(stack_, batch - tile)));
  }

 private:
  void compute(const Layer& layer, Image& image, int worker, const Work& work) {
    if (!spent_) return kernel_(layer, image, scratch_[worker], work);
    const int64_t began = nanoseconds();
    kernel_(layer, image, scratch_[worker], work);
    spent_[worker * layers_.size() + layer.spec.output] += nanoseconds() - began;
  }

  void begin_strip(Image& image, const uint8_t* input, void* output) const {
    image.input = input, image.output = output, image.position = position_;
    for (Ring& ring : image.rings) {
      const int64_t first = position_ / ring.spec.stride - ring.spec.delay;
      ring.height = ring.period = end_ == kEndless ? kEndless : end_ / ring.spec.stride + ring.spec.extra_rows;
      ring.first = std::max<int64_t>(first, 0);
      ring.rows = int(std::max<int64_t>(std::min(first + image.lines / ring.spec.stride, ring.height) - ring.first, 0));
    }
  }

  void run_together(Image& image) {
    tasks_.plan(image, !stack_);
    pool_.run([&](int worker) {
      tasks_.work([&](const Layer& layer, const Work& work) {
        if (worker == 0) pool_.keep_apart();
        compute(layer, image, worker, work);
      });
    });
  }

  Kernel kernel_;
  int stack_;
  std::vector<Layer> layers_;
  std::vector<Scratch> scratch_;
  std::vector<Image> images_;
  Tasks tasks_;
  int64_t* spent_ = nullptr;  // [worker][layer] nanoseconds; null unless the layers are timed
  size_t input_bytes_ = 0, output_bytes_ = 0;
  int64_t position_ = 0, end_ = kEndless;
  ThreadPool pool_;
};

}  // namespace
}  // namespace swath

using swath::Engine;

int swath_engine_layer_size() { return sizeof(SwathLayer); }

int swath_engine_forms() { return kForms; }

const char* swath_engine_isa(int index) {
  const auto isas = swath::usable_isas();
  return size_t(index) < isas.size() ? isas[index]->name : nullptr;
}

void* swath_engine_create(int isa, const SwathTensor* tensors, int tensor_count, const SwathLayer* layers,
                          int layer_count, int lines, int samples, int workers, int stack) {
  try {
    return new Engine(*swath::usable_isas().at(isa), tensors, tensor_count, layers, layer_count, lines, samples,
                      workers, stack);
  } catch (const std::exception&) {
    return nullptr;
  }
}

void swath_engine_run(void* engine, const uint8_t* input, int batch, int valid, void* output) {
  static_cast<Engine*>(engine)->run(input, batch, valid, static_cast<uint8_t*>(output));
}

void swath_engine_read(void* engine, int tensor, int delay, void* output) {
  static_cast<Engine*>(engine)->read(tensor, delay, static_cast<uint8_t*>(output));
}

int swath_engine_resize(void* engine, int samples) {
  try {
    return static_cast<Engine*>(engine)->resize(samples), 1;
  } catch (const std::exception&) {
    return 0;
  }
}

void swath_engine_time_layers(void* engine, int64_t* nanoseconds) {
  static_cast<Engine*>(engine)->time_layers(nanoseconds);
}

void swath_engine_reset(void* engine) { static_cast<Engine*>(engine)->reset(); }

void swath_engine_destroy(void* engine) { delete static_cast<Engine*>(engine); }

double swath_int8_peak(double seconds) {
  const auto spin = swath::usable_isas()[0]->spin_int8;
  if (!spin) return 0;
  const auto start = std::chrono::steady_clock::now();
  double done = 0, elapsed = 0;
  while (elapsed < seconds) {
    done += double(spin(100000));
    elapsed = std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  }
  return done / elapsed;
}
