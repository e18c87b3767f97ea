// A layer's weights in Winograd's domain, and the passes in which winograd.h takes its inputs.
#include "plan.h"

namespace swath {
namespace {

// Winograd's filter transforms, scaled to integers: F(4, 3) and F(3, 4) by 24, and F(2, 3) by 2.
// To fit 16 bits, their last rows and the second and third of F(3, 4) are a quarter of that; the
// output transform makes it good.
using Transform = int[6][4];
constexpr Transform kFilters[] = {
    {{2, 0, 0}, {1, 1, 1}, {1, -1, 1}, {0, 0, 2}},
    {{6, 0, 0, 0}, {-1, -1, -1, -1}, {-1, 1, -1, 1}, {1, 2, 4, 8}, {1, -2, 4, -8}, {0, 0, 0, 6}},
    {{6, 0, 0}, {-4, -4, -4}, {-4, 4, -4}, {1, 2, 4}, {1, -2, 4}, {0, 0, 6}}};

constexpr int kSourceChannels = 64;   // so few that no weights can overflow their sums
constexpr int kDeepestPass = 256;     // with more, a block's operands outgrow a second-level cache
constexpr int kManyFilters = 100000;  // which come from beyond that cache, so a block is made larger
constexpr int64_t kExactSums = 1 << 25;

// A source, with the filters' channel at which it starts. A stride of 2 makes four sources of the
// same channels, each with the taps of one phase.
struct Part {
  Source source;
  int channel, phase_y, phase_x;
  bool repeated;
};

std::vector<Part> parts_of(const SwathLayer& spec, const SwathTensor* tensors) {
  // In this order, and with repeated inputs last, those that count at a point lie side by side.
  constexpr int kPhases[4][2] = {{1, 0}, {0, 0}, {0, 1}, {1, 1}};
  std::vector<Part> parts;
  for (int i = 0, start = 0; i < spec.input_count; start += tensors[spec.inputs[i++]].channels) {
    const SwathTensor& input = tensors[spec.inputs[i]];
    for (int c = 0; c < input.channels; c += kSourceChannels)
      for (const auto& [y, x] : kPhases)
        if (y < spec.stride && x < spec.stride)
          parts.push_back(
              {{spec.inputs[i], c, std::min(kSourceChannels, input.channels - c), y - spec.top, x - spec.left, 0},
               start + c,
               y,
               x,
               repeats(spec, input, tensors[spec.output])});
  }
  std::stable_partition(parts.begin(), parts.end(), [](const Part& part) { return !part.repeated; });
  return parts;
}

class Packer {
 public:
  Packer(Layer& layer, const SwathTensor* tensors, Packing packing)
      : layer_(layer), spec_(layer.spec), packing_(packing), outputs_(tensors[spec_.output].channels) {
    for (int i = 0; i < spec_.input_count; ++i) inputs_ += tensors[spec_.inputs[i]].channels;
  }

  // Adds a part to each output's sums of positive and of negative weights. Says whether they are safe.
  bool add_up(const Part& part, std::vector<int64_t>& sums) const {
    for (int out = 0; out < outputs_; ++out)
      for (int c = 0; c < part.source.channels; ++c)
        for_each_tap(part, out, c, [&](int, int, int weight) {
          sums[2 * out] += std::max(weight, 0), sums[2 * out + 1] -= std::min(weight, 0);
        });
    return 255 * *std::max_element(sums.begin(), sums.end()) < kExactSums;
  }

  Pass pack(Part* begin, Part* end) const {
    Pass pass;
    int slot = 0;
    for (Part* part = begin; part < end; slot += round_up(part++->source.channels, 4)) {
      part->source.slot = slot;
      pass.sources.push_back(part->source);
      pass.pitch = round_up(slot + round_up(part->source.channels, kPanel), kPanel);
    }
    pass.plane = layer_.block * pass.pitch + 32;  // the extra line keeps the points out of one cache set
    for (int p = 0; p < layer_.points(); ++p) {
      int first = slot, last = 0;
      for (const Part* part = begin; part < end; ++part)
        if (counts(*part, p / 6, p % 6))
          first = std::min(first, part->source.slot), last = part->source.slot + round_up(part->source.channels, 4);
      const int depth = std::max(last - first, 0);
      pass.points[p] = {first, depth, packing_.paired(depth, layer_.panels), pass.panel_pitch};
      pass.panel_pitch += size_t(depth) * kPanel;
    }
    pass.weights.resize(layer_.panels * pass.panel_pitch);
    for (int panel = 0; panel < layer_.panels; ++panel)
      for (const Part* part = begin; part < end; ++part)
        for (int c = 0; c < part->source.channels; ++c) transform(pass, *part, panel, c);
    add_offsets(pass);
    return pass;
  }

 private:
  template <class Visit>
  void for_each_tap(const Part& part, int out, int c, Visit visit) const {
    const int8_t* filter = spec_.weight + (size_t(out) * inputs_ + part.channel + c) * spec_.height * spec_.width;
    for (int y = part.phase_y, i = 0; y < spec_.height; y += spec_.stride, ++i)
      for (int x = part.phase_x, j = 0; x < spec_.width; x += spec_.stride, ++j)
        visit(i, j, filter[y * spec_.width + x]);
  }

  // A phase of three taps has no weight at the last point, and repeated pixels cancel at the third.
  static bool counts(const Part& part, int y, int x) {
    return !(part.phase_y && y == 5) && !(part.phase_x && x == 5) && !(part.repeated && x == 2);
  }

  // One input channel's weights, for a panel of outputs.
  void transform(Pass& pass, const Part& part, int panel, int c) const {
    const Transform &down = kFilters[layer_.tile_rows - 2], &across = kFilters[layer_.tile_columns - 2];
    const int run = packing_.word_run;
    int16_t taps[4][4][kPanel] = {};
    for (int n = 0; n < std::min(kPanel, outputs_ - panel * kPanel); ++n)
      for_each_tap(part, panel * kPanel + n, c, [&](int i, int j, int weight) { taps[i][j][n] = int16_t(weight); });
    for (int y = 0; y < layer_.points() / 6; ++y) {
      int16_t row[4][kPanel] = {};
      for (int i = 0; i < 4; ++i)
        for (int j = 0; j < 4; ++j)
          for (int n = 0; n < kPanel; ++n) row[j][n] += int16_t(down[y][i] * taps[i][j][n]);
      for (int x = 0; x < 6; ++x) {
        if (!counts(part, y, x)) continue;
        const Point& point = pass.points[6 * y + x];
        const int k = part.source.slot + c - point.first;
        int16_t value[kPanel] = {};
        for (int j = 0; j < 4; ++j)
          for (int n = 0; n < kPanel; ++n) value[n] += int16_t(across[x][j] * row[j][n]);
        int16_t* to = &pass.weights[panel * pass.panel_pitch + point.weights + (k & -run) * kPanel + (k & (run - 1))];
        for (int n = 0; n < kPanel; ++n) to[n * run] = value[n];
      }
    }
  }

  void add_offsets(Pass& pass) const {
    pass.offsets.resize(size_t(layer_.points()) * layer_.panels * kPanel);
    uint32_t* to = reinterpret_cast<uint32_t*>(pass.offsets.data());
    for (int p = 0; p < layer_.points(); ++p)
      for (int panel = 0; panel < layer_.panels; ++panel, to += kPanel) {
        const int16_t* u = pass.weights.data() + panel * pass.panel_pitch + pass.points[p].weights;
        for (int k = 0; k < pass.points[p].paired; k += 4, u += 4 * kPanel)
          for (int n = 0; n < kPanel; ++n)
            to[n] += u[2 * n] * u[2 * (kPanel + n)] + u[2 * n + 1] * u[2 * (kPanel + n) + 1];
      }
  }

  Layer& layer_;
  const SwathLayer& spec_;
  Packing packing_;
  int outputs_, inputs_ = 0;
};

// If the bias too fits the sums, it is added at the one point that every output takes whole, and the
// multiplier takes over the last shift. A power of two changes no rounding.
void scale_bias(Layer& layer, const Packer& packer, const std::vector<Part>& parts) {
  std::vector<int64_t> sums(2 * layer.bias.size());
  for (const Part& part : parts) packer.add_up(part, sums);
  for (size_t out = 0; out < layer.bias.size(); ++out) {
    const int64_t bias = layer.bias[out];
    if (std::max(255 * sums[2 * out] + bias, 255 * sums[2 * out + 1] - bias) >= kExactSums) return;
    if (layer.multiplier[out] && std::abs(layer.multiplier[out]) < 1e-30f) return;
  }
  layer.scaled_bias = true;
  const uint32_t factor = layer.tile_rows == 4 ? 576 : layer.tile_rows == 3 ? 576 / 16 : 48;
  for (int32_t& bias : layer.bias) bias = int32_t(uint32_t(bias) * factor);
  for (float& multiplier : layer.multiplier) multiplier /= layer.tile_rows > 2 ? 64 : 16;
}

}  // namespace

void pack_winograd(Layer& layer, const SwathTensor* tensors, Packing packing) {
  const SwathLayer& spec = layer.spec;
  layer.tile_rows = spec.form == kWinograd4 ? 4 : spec.form == kWinograd3 ? 3 : 2;
  layer.tile_columns = spec.form == kWinograd3 ? 3 : kTileWidth;
  layer.block = layer.grain = kTileBlock;
  const Packer packer(layer, tensors, packing);
  std::vector<Part> parts = parts_of(spec, tensors);
  for (const Part& part : parts) layer.depth += part.source.channels;
  if (layer.depth * layer.panels * kPanel > kManyFilters) layer.block = kMaxTiles;
  const int deepest =
      ceil_div(layer.depth, ceil_div(layer.depth, layer.block > kTileBlock ? kDeepestPass / 2 : kDeepestPass));
  for (Part *begin = parts.data(), *last = begin + parts.size(); begin < last;) {
    std::vector<int64_t> sums(2 * tensors[spec.output].channels);
    Part* end = begin;
    for (int depth = 0; end < last && depth < deepest && packer.add_up(*end, sums);) depth += end++->source.channels;
    end = std::max(end, begin + 1);
    layer.passes.push_back(packer.pack(begin, end));
    begin = end;
  }
  if (layer.passes.size() == 1) scale_bias(layer, packer, parts);
}

}  // namespace swath
