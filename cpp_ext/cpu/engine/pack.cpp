// Turns a layer's weights into the order and the domain in which the kernels read them.
#include "plan.h"

namespace swath {
namespace {

// Winograd's filter transforms, scaled to integers: F(4, 3) by 24 and F(2, 3) by 2. The last row
// of the first is a quarter of that, to fit 16 bits; the output transform makes it good.
constexpr int kFilter4[6][3] = {{6, 0, 0}, {-4, -4, -4}, {-4, 4, -4}, {1, 2, 4}, {1, -2, 4}, {0, 0, 6}};
constexpr int kFilter2[4][3] = {{2, 0, 0}, {1, 1, 1}, {1, -1, 1}, {0, 0, 2}};

int16_t transformed(const int8_t* filter, int tile_rows, int point) {
  const int* down = tile_rows == 4 ? kFilter4[point / 6] : kFilter2[point / 6];
  const int* across = kFilter4[point % 6];
  int sum = 0;
  for (int y = 0; y < 3; ++y)
    for (int x = 0; x < 3; ++x) sum += down[y] * filter[3 * y + x] * across[x];
  return int16_t(sum);
}

void pack_convolution(Layer& layer, const SwathTensor* tensors) {
  const SwathLayer& spec = layer.spec;
  struct Channel { int slot, zero; };
  std::vector<Channel> inputs;
  for (int i = 0, start = 0; i < spec.input_count; ++i) {
    const SwathTensor& tensor = tensors[spec.inputs[i]];
    for (int c = 0; c < tensor.channels; ++c) inputs.push_back({start + c, tensor.zero});
    layer.depth = start + round_up(tensor.channels, 4);
    start += round_up(tensor.channels, kPanel);
  }
  const int channels = tensors[spec.output].channels, padded = round_up(channels, kPanel);
  const int phases = spec.shuffle * spec.shuffle, taps = spec.kind == kConv3 ? 9 : 1;
  const int points = layer.points();
  layer.panels = phases * padded / kPanel;
  layer.weights.resize(size_t(layer.panels) * points * layer.depth * kPanel);
  layer.offsets.resize(size_t(layer.panels) * points * kPanel);
  layer.bias.resize(phases * padded);
  layer.multiplier.resize(phases * padded);

  for (int out = 0; out < phases * channels; ++out) {
    const int slot = out / channels * padded + out % channels;
    const int8_t* filters = spec.weight + out * inputs.size() * taps;
    // The kernels multiply stored values, so the zero points' share comes off the bias.
    layer.bias[slot] = spec.bias[out];
    for (size_t i = 0; i < inputs.size() * taps; ++i) layer.bias[slot] -= filters[i] * inputs[i / taps].zero;
    layer.multiplier[slot] = spec.multiplier[out];
    for (int point = 0; point < points; ++point) {
      const size_t matrix = size_t(slot / kPanel) * points + point;
      int16_t* column = &layer.weights[matrix * layer.depth * kPanel + slot % kPanel * 2];
      auto at = [column](int k) -> int16_t& { return column[k / 2 * 2 * kPanel + k % 2]; };
      for (size_t i = 0; i < inputs.size(); ++i)
        at(inputs[i].slot) = taps == 1 ? filters[i] : transformed(filters + 9 * i, layer.tile_rows, point);
      uint32_t offset = 0;
      for (int k = 0; k < layer.depth; k += 4) offset += at(k) * at(k + 2) + at(k + 1) * at(k + 3);
      layer.offsets[matrix * kPanel + slot % kPanel] = int32_t(offset);
    }
  }
}

Dense pack_dense(const float* weight, const float* bias, int inputs, int outputs) {
  Dense dense;
  dense.inputs = inputs;
  dense.outputs = round_up(outputs, kPanel);
  dense.weight.resize(size_t(inputs) * dense.outputs);
  dense.bias.resize(dense.outputs);
  for (int o = 0; o < outputs; ++o) {
    dense.bias[o] = bias[o];
    for (int i = 0; i < inputs; ++i)
      dense.weight[(size_t(o / kPanel) * inputs + i) * kPanel + o % kPanel] = weight[o * inputs + i];
  }
  return dense;
}

}  // namespace

Layer pack_layer(const SwathLayer& spec, const SwathTensor* tensors, int lines) {
  Layer layer;
  layer.spec = spec;
  const SwathTensor& output = tensors[spec.output];
  if (spec.kind == kConv3) {
    const int rows = lines / output.rate;
    layer.tile_rows = 6 * ceil_div(rows, 4) <= 4 * ceil_div(rows, 2) ? 4 : 2;
  }
  if (spec.weight) pack_convolution(layer, tensors);
  if (spec.kind == kGate) {
    layer.squeeze = pack_dense(spec.squeeze, spec.squeeze_bias, output.channels, spec.hidden);
    layer.excite = pack_dense(spec.excite, spec.excite_bias, spec.hidden, output.channels);
    layer.slope.assign(spec.slope, spec.slope + spec.hidden);
    layer.slope.resize(layer.squeeze.outputs);
  }
  return layer;
}

}  // namespace swath
