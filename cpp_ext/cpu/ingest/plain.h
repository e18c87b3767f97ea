// The commonest case, several times faster than kernel.h and with the same result: 16-bit counts
// that need no sensor profile, to bytes. No value can be missing there, and a pixel's bands are
// judged as integers. Two vectors of pixels go through all the bands in registers.
#pragma once

#include <algorithm>
#include <cmath>

#include "lanes.h"
#include "plan.h"
#include "transpose.h"

namespace swath {
namespace {

// The least count, up to 65536, of which `holds` is true. It must be true of all above that too.
template <typename Test>
int32_t least_count(Test holds) {
  int32_t low = 0;
  for (int32_t step = 1 << 16; step; step /= 2) {
    if (low + step <= 1 << 16 && !holds(float(low + step - 1))) low += step;
  }
  return low;
}

// A band's counts have drifted unless they are `low` to `low + span`.
struct Limits {
  uint16_t low, span;
};

// False if the plan is not of this kind.
inline bool find_limits(const Plan& plan, Limits* limits) {
  if (plan.pixel_gain || plan.raw_type != Type::uint16 || plan.encoded_type == Type::float32) return false;
  if (plan.bands < 16 || (plan.has_ignore && plan.ignore != 0)) return false;
  auto clipped = [&](float count) { return std::min(std::max(count, plan.clip_low), plan.clip_high); };
  for (int b = 0; b < plan.bands; ++b) {
    const Band& band = plan.band[b];
    const int32_t low = least_count([&](float count) { return !(clipped(count) < band.low); });
    const int32_t end = least_count([&](float count) { return clipped(count) > band.high; });
    const float largest = std::max(std::abs(clipped(0)), std::abs(clipped(65535)));
    // Rounding goes through 32-bit integers.
    if (low >= end || !(largest * std::abs(band.gain) + std::abs(band.offset) < 1e9f)) return false;
    limits[b] = {uint16_t(low), uint16_t(end - 1 - low)};
  }
  return true;
}

// As transpose_block does, in each 16 bytes at once. Those hold 8 pixels of each half of the vector.
template <typename W, typename Bytes>
inline void store_pixels(const Bytes* given, uint8_t* to, int64_t stride) {
  Bytes rows[16], zipped[16];
#pragma GCC unroll 16
  for (int i = 0; i < 16; ++i) rows[i] = given[i];
#pragma GCC unroll 4
  for (int round = 0; round < 4; ++round) {
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) W::zip(rows[i], rows[i + 8], zipped + 2 * i);
#pragma GCC unroll 16
    for (int i = 0; i < 16; ++i) rows[i] = zipped[i];
  }
#pragma GCC unroll 16
  for (int i = 0; i < 16; ++i) W::store_pieces(to + (i % 8 + i / 8 * W::kPixels / 2) * stride, 8 * stride, rows[i]);
}

// W gives kPixels, which is the bytes of a vector, and:
//   beyond(a, b)                        by how much a exceeds b, if it does
//   bytes(counts, more, encode, signed) each count as a float through `encode`, rounded and saturated
//   zip(a, b, out)                      as in transpose.h, within each 16 bytes
//   store_pieces(to, stride, bytes)     each 16 bytes, `stride` apart
// Returns false, having done nothing, if the plan is of another kind.
template <typename W>
bool ingest_plain(const Plan& plan, const Job& job) {
  // The limits take the place of the band planes, which this kernel does not need.
  Limits* const limits = reinterpret_cast<Limits*>(static_cast<float*>(job.scratch) + kScratchRows * plan.samples);
  if (plan.samples < W::kPixels || !find_limits(plan, limits)) return false;
  using Words = Vector<uint16_t, W::kPixels / 2>;
  using Bytes = Vector<uint8_t, W::kPixels>;
  using Floats = Vector<float, W::kPixels / 4>;
  const int64_t samples = plan.samples, bands = plan.bands;
  const Floats clip_low = Floats{} + plan.clip_low, clip_high = Floats{} + plan.clip_high;
  const int32_t saturation = least_count([&](float count) { return count >= plan.saturation; });
  const bool is_signed = plan.encoded_type == Type::int8;
  uint16_t* const peaks = static_cast<uint16_t*>(job.scratch);
  uint16_t* const excesses = peaks + samples;
  for (int64_t line = 0; line < job.lines; ++line) {
    const uint16_t* const raw = static_cast<const uint16_t*>(job.raw) + line * bands * samples;
    uint8_t* const pixels = static_cast<uint8_t*>(job.encoded) + line * bands * samples;
    for_blocks(samples, W::kPixels, [&](int64_t x) {
      Words peak[2] = {}, excess[2] = {};
      for_blocks(bands, 16, [&](int64_t first) {
        Bytes rows[16];
        for (int64_t i = 0, b = first; i < 16; ++i, ++b) {
          // The bands are read side by side, which defeats the processor's prefetcher.
          for (int at = 0; at < W::kPixels; at += 32)
            __builtin_prefetch(raw + bands * (samples + x) + b * W::kPixels + at, 0, 2);
          __builtin_prefetch(pixels + bands * (x + 128) + b * W::kPixels, 1);
          Words counts[2];
          for (int half = 0; half < 2; ++half) {
            counts[half] = load<Words>(raw + b * samples + x + half * W::kPixels / 2);
            peak[half] = peak[half] > counts[half] ? peak[half] : counts[half];
            excess[half] |= W::beyond(counts[half] - limits[b].low, Words{} + limits[b].span);
          }
          const float gain = plan.band[b].gain, offset = plan.band[b].offset;
          auto encode = [&](Floats value) { return W::min(W::max(value, clip_low), clip_high) * gain + offset; };
          rows[i] = W::bytes(counts[0], counts[1], encode, is_signed);
        }
        store_pixels<W>(rows, pixels + x * bands + first, bands);
      });
      store(peaks + x, peak[0]), store(peaks + x + W::kPixels / 2, peak[1]);
      store(excesses + x, excess[0]), store(excesses + x + W::kPixels / 2, excess[1]);
    });
    uint8_t* __restrict const valid = job.valid + line * samples;
    const int32_t least = plan.has_ignore;
    int32_t good = 0, saturated = 0, drifted = 0;
    for (int64_t x = 0; x < samples; ++x) {
      const int32_t ok = peaks[x] >= least;
      valid[x] = ok, good += ok;
      saturated += ok & (peaks[x] >= saturation);
      drifted += ok & (excesses[x] != 0);
    }
    job.counts->no_data += samples - good;
    job.counts->saturated += saturated;
    job.counts->drifted += drifted;
  }
  return true;
}

}  // namespace
}  // namespace swath
