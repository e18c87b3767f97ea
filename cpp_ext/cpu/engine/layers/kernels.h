// Every kernel, and the choice among a layer's kinds.
#include "../arithmetic/shuffles.h"
#include "../arithmetic/rounding.h"
#include "gate.h"
#include "outputs.h"
#include "windows.h"
#include "channelwise.h"
#include "columns.h"
#include "direct.h"
#include "in_place.h"
#include "narrow.h"
#include "pointwise.h"
#include "../arithmetic/point_products.h"
#include "winograd.h"

inline void load_lines(const Layer& layer, Image& image, int begin, int end) {
  Ring& output = image.rings[layer.spec.output];
  const int size = output.spec.channels * output.spec.bytes, pixel = output.pixel;
  const uint8_t *from = image.input + size_t(begin) * size, *last = image.input + size_t(end) * size;
  for_each_run(begin, end, output.width, [&](int row, int column, int count) {
    uint8_t* to = output.row(output.first + row) + size_t(column) * pixel;
    // Whole vectors bring the next pixel's first bands along, into channels that nothing reads.
    for (; count && from + pixel <= last; --count, to += pixel, from += size)
      for (int c = 0; c < pixel; c += kPanel) store(to + c, load<u8x16>(from + c));
    for (; count--; to += pixel, from += size) std::memcpy(to, from, size);
  });
}

// An instruction set's two matrix products. `WordProduct` is void where Winograd's form is no gain.
template <class ByteProduct, class WordProduct, class Rival>
void run_items(const Layer& layer, Image& image, Scratch& scratch, const Work& work) {
  const SwathLayer& spec = layer.spec;
  const int begin = work.begin, end = work.end;
  switch (spec.kind) {
    case kLoad: return load_lines(layer, image, begin, end);
    case kConv:
      if constexpr (!std::is_void_v<WordProduct>)
        if (!layer.passes.empty()) return convolve_in_tiles<WordProduct, Rival>(layer, image, scratch, work);
      if constexpr (!ByteProduct::kTakenOff) {  // these multiply the stored bytes as they are
        using Dot = typename ByteProduct::Dot;
        if (spec.form == kNarrow)
          return (layer.group == 4 ? convolve_narrow<Dot, 4> : convolve_narrow<Dot, 6>)(layer, image, scratch, work);
        if (!layer.stretches.empty()) return convolve_in_place<ByteProduct>(layer, image, scratch, work);
        if (spec.form == kDepthwise && layer.taps.empty())
          return (spec.stride == 1 ? convolve_columns<Dot, 1> : convolve_columns<Dot, 2>)(layer, image, begin, end);
      }
      if (spec.form == kDirect) return convolve_directly<ByteProduct>(layer, image, scratch, work);
      return (spec.height * spec.width == 9 ? convolve_depthwise<9> : convolve_depthwise<0>)(layer, image, scratch,
                                                                                             begin, end);
    case kFloatConv: return convolve_floats(layer, image, scratch, work);
    case kMaxPool:
    case kAveragePool: return pool(layer, image, scratch, begin, end);
    case kResize: return resize_linearly(layer, image, begin, end);
    case kCopy: return copy_channels(layer, image, begin, end);
    case kFormula:
      return layer.residual ? add_residual(layer, image, begin, end) : apply_formula(layer, image, scratch, begin, end);
    case kChannelMax: return largest_channel(layer, image, begin, end);
    case kCellSum: return sum_cells(layer, image, scratch, begin, end);
    case kGate: return apply_gate(layer, image, scratch, begin, end);
    default: return classify(layer, image, scratch, begin, end);
  }
}

template <class ByteProduct, class WordProduct = void, class Rival = void>
constexpr Isa isa_of(const char* name, int64_t (*spin_int8)(int64_t)) {
  Packing packing = {
      0, nullptr, ByteProduct::kRun, ByteProduct::kBundle, ByteProduct::kTakenOff, ByteProduct::kLargest, kLanes};
  if constexpr (!std::is_void_v<WordProduct>)
    packing.word_run = WordProduct::kRun, packing.paired = WordProduct::paired;
  return {name, packing, run_items<ByteProduct, WordProduct, Rival>, spin_int8};
}
