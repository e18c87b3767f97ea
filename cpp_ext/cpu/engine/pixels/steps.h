// Runs every step of a plan on one block of pixels, whose planes stay in the cache.
#include "lanes.h"
#include "trees.h"

constexpr int kStripParts = kStrip / kLanes;

template <typename Function>
void each_value(const Step& step, float* planes, int block, Function function) {
  const int32_t *const first = step.first.data(), *const second = step.second.data();
  const int32_t* const results = step.results.data();
  for (int32_t k = 0, places = step.places; k < places; ++k) {
    const float *const a = planes + first[k], *const b = planes + second[k];
    float* const to = planes + results[k];
    for (int strip = 0; strip < block; strip += kStrip)
#pragma GCC unroll 4
      for (int part = 0; part < kStripParts; ++part) {
        const int x = strip + part * kLanes;
        store(to + x, function(load(a + x), load(b + x)));
      }
  }
}

template <int kRows>
void multiply_panel(const float* weights, int32_t depth, const int32_t* inputs, const int32_t* starts,
                    const int32_t* results, float* planes) {
  Floats sums[kRows][kStripParts];
#pragma GCC unroll 24
  for (int k = 0; k < kRows * kStripParts; ++k)
    sums[k / kStripParts][k % kStripParts] = load(planes + starts[k / kStripParts] + k % kStripParts * kLanes);
#pragma GCC unroll 2
  for (int32_t k = 0; k < depth; ++k, weights += kPanelRows) {
    Floats values[kStripParts];
#pragma GCC unroll 4
    for (int part = 0; part < kStripParts; ++part) values[part] = load(planes + inputs[k] + part * kLanes);
#pragma GCC unroll 6
    for (int row = 0; row < kRows; ++row) {
      const Floats weight = splat(weights[row]);
#pragma GCC unroll 4
      for (int part = 0; part < kStripParts; ++part)
        sums[row][part] = multiply_add(values[part], weight, sums[row][part]);
    }
  }
#pragma GCC unroll 24
  for (int k = 0; k < kRows * kStripParts; ++k)
    store(planes + results[k / kStripParts] + k % kStripParts * kLanes, sums[k / kStripParts][k % kStripParts]);
}

void run_matrix(const Step& step, float* planes, int block) {
  static constexpr decltype(&multiply_panel<1>) kByRows[kPanelRows] = {
      multiply_panel<1>, multiply_panel<2>, multiply_panel<3>, multiply_panel<4>, multiply_panel<5>, multiply_panel<6>};
  for (int x = 0; x < block; x += kStrip)
    for (size_t place = 0; place < size_t(step.places); ++place)
      for (int32_t row = 0; row < step.outputs; row += kPanelRows) {
        const size_t at = place * step.outputs + row;
        kByRows[std::min(kPanelRows, step.outputs - row) - 1](&step.weights[size_t(row) * step.inputs], step.inputs,
                                                              &step.first[place * step.inputs], &step.second[at],
                                                              &step.results[at], planes + x);
      }
}

void run_step(const Step& step, const Workspace& work, int block) {
  auto each = [&](auto function) { each_value(step, work.planes, block, function); };
  switch (step.op) {
    case kPixelAdd: return each([](Floats a, Floats b) { return a + b; });
    case kPixelSubtract: return each([](Floats a, Floats b) { return a - b; });
    case kPixelMultiply: return each([](Floats a, Floats b) { return a * b; });
    case kPixelDivide: return each([](Floats a, Floats b) { return a / b; });
    case kPixelMaximum: return each([](Floats a, Floats b) { return b > a ? b : a; });
    case kPixelMinimum: return each([](Floats a, Floats b) { return b < a ? b : a; });
    case kPixelGreater: return each([](Floats a, Floats b) { return a > b ? splat(1) : Floats{}; });
    case kPixelEqual: return each([](Floats a, Floats b) { return a == b ? splat(1) : Floats{}; });
    case kPixelExp: return each([](Floats a, Floats) { return exponential(a); });
    case kPixelLog: return each([](Floats a, Floats) { return logarithm(a); });
    case kPixelSqrt: return each([](Floats a, Floats) { return square_root(a); });
    case kPixelMatrix: return run_matrix(step, work.planes, block);
    case kPixelTrees: return run_trees(step, work);
  }
}

// Turns pixels into planes, four by four. Planes keep their old values beyond the block's pixels.
void take_pixels(const Plan& plan, const float* pixels, int count, float* planes) {
  typedef float Four __attribute__((vector_size(16)));
  const int64_t bands = plan.bands, pitch = plan.pitch;
  const int whole = bands < 4 ? 0 : count / 4 * 4;
  for (int x = 0; x < whole; x += 4)
    for (int64_t next = 0; next < bands; next += 4) {
      const int64_t b = std::min(next, bands - 4);
      const float* const from = pixels + x * bands + b;
      Four rows[4] = {load<Four>(from), load<Four>(from + bands), load<Four>(from + 2 * bands),
                      load<Four>(from + 3 * bands)};
#pragma GCC unroll 2
      for (int round = 0; round < 2; ++round) {
        const Four a = rows[0], c = rows[1], d = rows[2], e = rows[3];
        rows[0] = Four{a[0], d[0], a[1], d[1]}, rows[1] = Four{a[2], d[2], a[3], d[3]};
        rows[2] = Four{c[0], e[0], c[1], e[1]}, rows[3] = Four{c[2], e[2], c[3], e[3]};
      }
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) store(planes + (b + k) * pitch + x, rows[k]);
    }
  for (int x = whole; x < count; ++x)
    for (int64_t b = 0; b < bands; ++b) planes[b * pitch + x] = pixels[x * bands + b];
}

void run_block(const Plan& plan, const Workspace& work, const Block& block) {
  float* planes = work.planes;
  for (int64_t line = 0; line < plan.patch_lines; ++line)
    for (int64_t sample = 0; sample < plan.patch_samples; ++sample, planes += plan.bands * plan.pitch)
      take_pixels(plan, block.pixels + (line * block.width + sample) * plan.bands, block.count, planes);
  for (const Step& step : plan.steps) run_step(step, work, plan.block);
  const int32_t classes = int32_t(plan.scores.size());
  for (int32_t k = 0; block.scores && k < classes; ++k)
    std::copy_n(work.planes + plan.scores[k], block.count, block.scores + k * block.scores_pitch);
  for (int x = 0; block.classes && x < block.count; x += kLanes) {
    Floats best = load(work.planes + plan.scores[0] + x);
    Ints winner = {};
    for (int32_t k = 1; k < classes; ++k) {
      const Floats score = load(work.planes + plan.scores[k] + x);
      winner = score > best ? Ints{} + k : winner;
      best = score > best ? score : best;
    }
    for (int lane = 0; lane < std::min(kLanes, block.count - x); ++lane)
      block.classes[x + lane] = uint8_t(winner[lane]);
  }
}
