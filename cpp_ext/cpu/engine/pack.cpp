// Turns a layer's weights into the order and the domain in which the kernels read them.
#include <numeric>
#include <utility>

#include "plan.h"

namespace swath {
namespace {

// Where output channel `out` of a convolution lies among its panels.
int output_slot(int out, int channels) { return out / channels * round_up(channels, kPanel) + out % channels; }

int outputs_of(const SwathLayer& spec, const SwathTensor* tensors) {
  return spec.shuffle * spec.shuffle * tensors[spec.output].channels;
}

// The kernels multiply stored values less `taken_off`, so the rest of the zero points' share comes off the bias.
void pack_outputs(Layer& layer, const SwathTensor* tensors, int taken_off) {
  const SwathLayer& spec = layer.spec;
  const int channels = tensors[spec.output].channels;
  layer.bias.resize(layer.panels * kPanel);
  layer.multiplier.resize(layer.panels * kPanel);
  const int8_t* weight = spec.weight;
  for (int out = 0; out < outputs_of(spec, tensors); ++out) {
    uint32_t bias = spec.bias[out];
    for (int i = 0; i < spec.input_count; ++i) {
      const SwathTensor& input = tensors[spec.inputs[i]];
      const int terms = input.channels / spec.groups * spec.height * spec.width;
      bias -= std::accumulate(weight, weight + terms, 0u) * uint32_t(input.zero_point - taken_off);
      weight += terms;
    }
    layer.bias[output_slot(out, channels)] = int32_t(bias);
    layer.multiplier[output_slot(out, channels)] = spec.multiplier[out];
  }
}

// For each of a filter's weights, its term in a patch of direct.h: by input, tap, then channel.
// Each tap's channels are padded to a multiple of `grain`.
std::vector<int> patch_terms(const SwathLayer& spec, const SwathTensor* tensors, int grain = 1) {
  std::vector<int> terms;
  const int taps = spec.height * spec.width;
  for (int i = 0, start = 0; i < spec.input_count; ++i) {
    const int channels = tensors[spec.inputs[i]].channels / spec.groups, padded = round_up(channels, grain);
    for (int c = 0; c < channels; ++c)
      for (int tap = 0; tap < taps; ++tap) terms.push_back(start + tap * padded + c);
    start += taps * padded;
  }
  return terms;
}

// None if the window goes beyond a ring's margins, or its weights beyond the first-level cache.
std::vector<Stretch> stretches_in_place(const Layer& layer, const SwathTensor* tensors, Packing packing) {
  const SwathLayer& spec = layer.spec;
  const SwathTensor& output = tensors[spec.output];
  if (packing.taken_off || spec.groups > 1 || spec.border != kZero || spec.left > 1 || output.bytes != 1) return {};
  if (spec.shuffle > 1 && ceil_div(output.channels, kPanel) % packing.bundle) return {};  // a bundle has one phase
  std::vector<Stretch> stretches;
  int depth = 0;
  for (int i = 0; i < spec.input_count; ++i) {
    const SwathTensor& input = tensors[spec.inputs[i]];
    const int last =
        (output.extra_columns / spec.shuffle - 1) * spec.stride - spec.left + (spec.width - 1) * spec.dilation_x;
    if (repeats(spec, input, output) || last > input.extra_columns) return {};
    const int pixel = round_up(input.channels, kPanel), bytes = round_up(input.channels, 4);
    const int joined = spec.dilation_x == 1 && bytes == pixel ? spec.width : 1;
    for (int y = 0; y < spec.height; ++y)
      for (int x = 0; x < spec.width; x += joined)
        stretches.push_back({i * spec.height + y, x * spec.dilation_x * pixel, joined * bytes});
    depth += spec.height * spec.width * bytes;
  }
  if (depth * std::min(layer.panels, packing.bundle) * kPanel > kInPlaceBytes) return {};
  return stretches;
}

void pack_direct(Layer& layer, const SwathTensor* tensors, Packing packing) {
  const SwathLayer& spec = layer.spec;
  layer.stretches = stretches_in_place(layer, tensors, packing);
  const std::vector<int> terms = patch_terms(spec, tensors, layer.stretches.empty() ? 1 : 4);
  const int per_group = layer.panels / spec.groups, run = packing.byte_run;
  layer.depth = round_up(terms.back() + 1, kDirectStep);
  layer.filters.resize(size_t(layer.panels) * layer.depth * kPanel);
  // Weights that come from beyond the second-level cache must serve more pixels on each pass.
  layer.block = layer.filters.size() > 1 << 19 || !layer.stretches.empty() ? kLargestBlock : kLargestBlock / 2;
  layer.grain = !layer.stretches.empty() ? 24 : per_group > 2 ? 12 : 8;
  const int8_t* weight = spec.weight;
  for (int out = 0; out < outputs_of(spec, tensors); ++out) {
    const int slot = output_slot(out, tensors[spec.output].channels), panel = slot / kPanel;
    const int place = panel % per_group % packing.bundle, first = panel - place;
    const int panels = std::min(packing.bundle, per_group - first % per_group);
    int8_t* column = &layer.filters[size_t(first) * layer.depth * kPanel + (place * kPanel + slot % kPanel) * run];
    for (int k : terms) column[(k & -run) * panels * kPanel + (k & (run - 1))] = *weight++;
  }
}

// Returns false if a weight comes out larger than the instruction set can take.
bool pack_narrow(Layer& layer, const SwathTensor* tensors, Packing packing, bool folded) {
  const SwathLayer& spec = layer.spec;
  const int outputs = tensors[spec.output].channels, taps = spec.height * spec.width, rows = spec.height - folded;
  layer.folded = folded, layer.block = kNarrowBlock, layer.grain = kNarrowStep;
  layer.group = tensors[spec.output].bytes == 1 || round_up(outputs, 4) < round_up(outputs, 6) ? 4 : 6;
  layer.terms.clear();
  std::vector<int> firsts;  // of each input channel: its byte among the terms
  for (int i = 0, plane = 0; i < spec.input_count; ++i)
    for (int c = 0, channels = tensors[spec.inputs[i]].channels; c < round_up(channels, kPanel);
         c += 4, plane += rows) {
      if (c >= channels) continue;
      for (int k = 0; k < std::min(4, channels - c); ++k) firsts.push_back(4 * int(layer.terms.size()) + k);
      for (int y = 0; y < rows; ++y)
        for (int x = 0; x < spec.width; ++x) layer.terms.push_back((plane + y) * kPlaneBytes + 4 * x);
    }
  layer.depth = 4 * int(layer.terms.size());
  const size_t size = size_t(round_up(outputs, layer.group)) * layer.depth;
  std::vector<int> sums((1 + folded) * size);
  for (int odd = 0; odd <= folded; ++odd) {
    const int8_t* weight = spec.weight;
    for (int out = 0; out < outputs; ++out)
      for (int first : firsts)
        for (int tap = 0; tap < taps; ++tap) {
          const int y = tap / spec.width,
                    k = first + 4 * ((folded ? (y + 1 - odd) / 2 : y) * spec.width + tap % spec.width);
          sums[odd * size + size_t(out / layer.group * layer.depth + (k & -4)) * layer.group + out % layer.group * 4 +
               k % 4] += *weight++;
        }
  }
  layer.filters.assign(sums.begin(), sums.end());
  return std::all_of(sums.begin(), sums.end(), [&](int sum) { return std::abs(sum) <= packing.largest; });
}

void pack_narrow(Layer& layer, const SwathTensor* tensors, Packing packing) {
  const SwathLayer& spec = layer.spec;
  const bool repeated = std::all_of(spec.inputs, spec.inputs + spec.input_count,
                                    [&](int input) { return repeats(spec, tensors[input], tensors[spec.output]); });
  if (!repeated || !pack_narrow(layer, tensors, packing, true)) pack_narrow(layer, tensors, packing, false);
}

// For convolve_columns: [vector of channels][column][quarter][lane][row], in the order of its interleaving.
void pack_columns(Layer& layer, int lanes) {
  const SwathLayer& spec = layer.spec;
  const int channels = round_up(spec.groups, 4 * lanes);
  const Buffer<int32_t> bias = std::exchange(layer.bias, Buffer<int32_t>(channels));
  const Buffer<float> multiplier = std::exchange(layer.multiplier, Buffer<float>(channels));
  layer.filters.resize(size_t(channels) * 12);
  for (int c = 0; c < spec.groups; ++c) {
    const int within = c % (4 * lanes), first = c - within,
              place = within / 4 % 4 * lanes + within / 16 * 4 + within % 4;
    layer.bias[first + place] = bias[c], layer.multiplier[first + place] = multiplier[c];
    for (int tap = 0; tap < 9; ++tap)
      layer.filters[(3 * first + tap % 3 * 4 * lanes + place) * 4 + tap / 3] = spec.weight[9 * c + tap];
  }
}

void pack_depthwise(Layer& layer, const SwathTensor* tensors, Packing packing) {
  const SwathLayer& spec = layer.spec;
  layer.depth = spec.height * spec.width;
  const int last = (tensors[spec.output].extra_columns - 1) * spec.stride - spec.left + 2;
  const bool within_margins = spec.border == kZero && spec.left <= 1 && last <= tensors[spec.inputs[0]].extra_columns;
  if (!packing.taken_off && spec.height == 3 && spec.width == 3 && spec.dilation_x == 1 && spec.stride <= 2 &&
      within_margins)
    return pack_columns(layer, packing.lanes);
  layer.taps.resize(size_t(layer.panels) * layer.depth * kPanel);
  for (int c = 0; c < spec.groups; ++c)
    for (int tap = 0; tap < layer.depth; ++tap)
      layer.taps[(c / kPanel * layer.depth + tap) * kPanel + c % kPanel] = spec.weight[c * layer.depth + tap];
}

void pack_floats(Layer& layer, const SwathTensor* tensors) {
  const SwathLayer& spec = layer.spec;
  const std::vector<int> terms = patch_terms(spec, tensors);
  layer.depth = int(terms.size());
  layer.grain = 8;
  layer.float_weights.resize(size_t(layer.panels) * layer.depth * kPanel);
  layer.float_bias.resize(layer.panels * kPanel);
  const float* weight = spec.float_weight;
  for (int out = 0; out < outputs_of(spec, tensors); ++out) {
    const int slot = output_slot(out, tensors[spec.output].channels);
    layer.float_bias[slot] = spec.float_bias[out];
    for (int k : terms)
      layer.float_weights[(size_t(slot / kPanel) * layer.depth + k) * kPanel + slot % kPanel] = *weight++;
  }
}

// Whether a formula only adds two tensors of bytes, whose sum cannot overflow the rounding to integers.
bool is_residual(const SwathLayer& spec, const SwathTensor* tensors) {
  const SwathTensor& output = tensors[spec.output];
  auto alike = [&](const SwathStep& step) {
    if (step.operation != kInput) return false;
    const SwathTensor& input = tensors[spec.inputs[step.a]];
    return input.bytes == 1 && input.stride == output.stride && input.channels == output.channels &&
           input.scale < 1e6f * output.scale;
  };
  const SwathStep* steps = spec.steps;
  return spec.count == 3 && output.bytes == 1 && alike(steps[0]) && alike(steps[1]) && steps[2].operation == kAdd &&
         steps[2].a != steps[2].b;
}

void pack_formula(Layer& layer, const SwathTensor* tensors) {
  const SwathLayer& spec = layer.spec;
  const int channels = tensors[spec.output].channels;
  layer.steps.assign(spec.steps, spec.steps + spec.count);
  layer.residual = is_residual(spec, tensors);
  const size_t pitch = layer.panels * kPanel;
  for (const SwathStep& step : layer.steps)
    if (step.operation == kConstant) {
      layer.constants.resize(std::max(layer.constants.size(), (step.a + 1) * pitch));
      std::copy_n(spec.constants + step.a * channels, channels, &layer.constants[step.a * pitch]);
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

Layer pack_layer(const SwathLayer& spec, const SwathTensor* tensors, Packing packing) {
  Layer layer;
  layer.spec = spec;
  const SwathTensor& output = tensors[spec.output];
  layer.panels = spec.shuffle * spec.shuffle * ceil_div(output.channels, kPanel);
  if (spec.kind == kConv) {
    int32_t& form = layer.spec.form;
    if (form == kNarrow ? packing.taken_off : form != kDepthwise && !packing.word_run) form = kDirect;
    pack_outputs(layer, tensors, form == kDirect ? packing.taken_off : 0);
    if (form == kDirect) pack_direct(layer, tensors, packing);
    else if (form == kNarrow) pack_narrow(layer, tensors, packing);
    else if (form == kDepthwise) pack_depthwise(layer, tensors, packing);
    else pack_winograd(layer, tensors, packing);
  }
  if (spec.kind == kFloatConv) pack_floats(layer, tensors);
  if (spec.kind == kFormula) pack_formula(layer, tensors);
  if (spec.kind == kCopy) layer.spans.assign(spec.spans, spec.spans + spec.count);
  const bool moves = spec.kind == kLoad || spec.kind == kCopy || spec.kind == kMaxPool;
  if (moves || layer.residual || spec.form == kDepthwise) layer.block = 4 * kBlock;
  if (spec.kind == kGate) {
    layer.grain = 8;
    layer.squeeze = pack_dense(spec.squeeze, spec.squeeze_bias, output.channels, spec.hidden);
    layer.excite = pack_dense(spec.excite, spec.excite_bias, spec.hidden, output.channels);
    layer.slope.assign(spec.slope, spec.slope + spec.hidden);
    layer.slope.resize(layer.squeeze.outputs);
  }
  return layer;
}

}  // namespace swath
