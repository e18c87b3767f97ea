// Each pixel's squared distance from the nearest of some centres, after a whitening. A lane is a
// pixel, so every instruction set sums in the same order. cpp_ext/ingest/distances.py is its face.
#pragma once

#include <algorithm>
#include <limits>

#include "lanes.h"
#include "plan.h"

namespace swath {
namespace {

template <typename L, typename Encoded>
void find_distances(const Distances& plan, const Encoded* pixels, int64_t count, float* scratch, float* squares) {
  using Floats = typename L::Floats;
  constexpr int kWidth = L::width, kPixels = 2 * kWidth;
  const int64_t bands = plan.bands;
  Encoded* const planes = reinterpret_cast<Encoded*>(scratch + bands * kPixels);
  for (int64_t first = 0; first < count; first += kPixels) {
    const int64_t here = std::min<int64_t>(kPixels, count - first);
    const Encoded* const block = pixels + first * bands;
    for (int64_t b = 0; b < bands; ++b) {
      Encoded* const plane = planes + b * kPixels;
      if (here == kPixels) {
#pragma GCC unroll 32
        for (int x = 0; x < kPixels; ++x) plane[x] = block[x * bands + b];
      } else {
        for (int x = 0; x < kPixels; ++x) plane[x] = block[x % here * bands + b];
      }
    }
    // Apart from the loop above, so that no load waits for the narrow stores that it spans.
    for (int64_t b = 0; b < bands; ++b) {
      const Encoded* const plane = planes + b * kPixels;
      const Floats low = L::widen(plane) - plan.middle[b], high = L::widen(plane + kWidth) - plan.middle[b];
      store(scratch + b * kPixels, low), store(scratch + b * kPixels + kWidth, high);
    }
    Floats length[2] = {}, nearest[2];
    nearest[0] = nearest[1] = Floats{} + std::numeric_limits<float>::infinity();
    for (int32_t panel = 0; panel < plan.panels; ++panel) {
      const float* const weights = plan.weights + panel * bands * kPanelRows;
      Floats sums[kPanelRows][2] = {};
      for (int64_t b = 0; b < plan.ends[panel]; ++b) {
        const Floats low = load<Floats>(scratch + b * kPixels), high = load<Floats>(scratch + b * kPixels + kWidth);
#pragma GCC unroll 8
        for (int row = 0; row < kPanelRows; ++row) {
          const float weight = weights[b * kPanelRows + row];
          sums[row][0] += low * weight, sums[row][1] += high * weight;
        }
      }
      const int32_t centre = (panel - plan.whitening_panels) * kPanelRows;
#pragma GCC unroll 8
      for (int row = 0; row < kPanelRows; ++row) {
        for (int half = 0; half < 2; ++half) {
          if (centre < 0) {
            length[half] += sums[row][half] * sums[row][half];
          } else {
            nearest[half] = L::min(sums[row][half] + plan.lengths[centre + row], nearest[half]);
          }
        }
      }
    }
    const Floats found[2] = {length[0] + nearest[0], length[1] + nearest[1]};
    __builtin_memcpy(squares + first, found, here * sizeof(float));
  }
}

template <typename L>
void distances(const Distances& plan, const DistanceJob& job) {
  auto run = [&](auto* pixels) { find_distances<L>(plan, pixels, job.count, job.scratch, job.squares); };
  if (plan.encoded_type == Type::uint8) return run(static_cast<const uint8_t*>(job.pixels));
  if (plan.encoded_type == Type::int8) return run(static_cast<const int8_t*>(job.pixels));
  run(static_cast<const float*>(job.pixels));
}

}  // namespace
}  // namespace swath
