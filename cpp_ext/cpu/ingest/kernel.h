// Raw lines to encoded pixels. Each raw value is read from memory once; what lies between the
// steps is a single band's row, which stays in the first-level cache.
#pragma once

#include "lanes.h"
#include "plan.h"
#include "transpose.h"

namespace swath {
namespace {

enum Flag : int32_t { kMissing = 1, kDrifted = 2, kNonZero = 4 };

// One line's rows in the scratch buffer.
struct Rows {
  float* sum;      // the band being made; NaN or infinite where a value is missing
  float* peak;     // per pixel, the highest raw value so far
  int32_t* flags;  // per pixel
  int place;       // of the line in its batch
};

// Vectors summed side by side, to hide the latency of each addition.
constexpr int kUnroll = 4;

inline void prefetch(uintptr_t& address, int bytes) {
  for (int i = 0; i < bytes; i += 64) __builtin_prefetch(reinterpret_cast<void*>(address + i), 0, 2);
  address += bytes;
}

template <typename L, int Unroll, bool Profile, bool Ignore, typename Raw>
void resample(const Plan& plan, int index, const Raw* raw, Rows rows) {
  using Floats = typename L::Floats;
  using Ints = typename L::Ints;
  const int64_t samples = plan.samples;
  const Tap* const begin = plan.taps + plan.band[index].tap_begin;
  const Tap* const end = plan.taps + plan.band[index].tap_end;
  const float* const pixel_gain = plan.pixel_gain;
  const float* const bias = Profile ? plan.bias + index * samples : nullptr;
  const float ignore = plan.ignore == 0 ? __builtin_nanf("") : plan.ignore;
  // Taps are read side by side, which defeats the processor's prefetcher. So the rows that follow,
  // usually the next band's, are fetched in order; each line of a batch fetches part of the gains.
  constexpr int kStep = Unroll * L::width;
  const int64_t following = (end[-1].band + 1) * samples;
  const int64_t part = rows.place * (end - begin) * samples / kBatch;
  uintptr_t next_raw = uintptr_t(raw) + following * sizeof(Raw);
  uintptr_t next_gain = uintptr_t(pixel_gain) + (following + part) * sizeof(float);

  for_blocks(samples, kStep, [=](int64_t x) mutable {
    Floats sum[Unroll], peak[Unroll];
    Ints non_zero[Unroll];
    for (int u = 0; u < Unroll; ++u) {
      sum[u] = Profile ? load<Floats>(bias + x + u * L::width) : Floats{};
      peak[u] = load<Floats>(rows.peak + x + u * L::width);
      non_zero[u] = Ints{};
    }
    for (const Tap* tap = begin; tap != end; ++tap) {
      const int64_t start = tap->band * samples + x;
      const float weight = tap->weight;
      prefetch(next_raw, kStep * sizeof(Raw));
      if constexpr (Profile) prefetch(next_gain, kStep * sizeof(float) / kBatch);
      for (int u = 0; u < Unroll; ++u) {
        Floats value = L::widen(raw + start + u * L::width);
        Floats gain{};
        if constexpr (Profile) {
          gain = load<Floats>(pixel_gain + start + u * L::width);
          value = Floats(Ints(value) & (gain != 0));  // whatever a bad pixel holds is unseen
        }
        if constexpr (Ignore) {
          non_zero[u] |= value != 0;
          value = Floats(Ints(value) | (value == ignore));  // all ones is a NaN
        }
        peak[u] = L::max(value, peak[u]);
        sum[u] = Profile ? sum[u] + value * gain * weight : value;
      }
    }
    for (int u = 0; u < Unroll; ++u) {
      const int64_t at = x + u * L::width;
      store(rows.sum + at, sum[u]);
      store(rows.peak + at, peak[u]);
      if constexpr (Ignore) {
        store(rows.flags + at, load<Ints>(rows.flags + at) | (non_zero[u] & int32_t{kNonZero}));
      }
    }
  });
}

template <typename Raw>
void repair(const Plan& plan, const Band& band, const Raw* raw, float* sum) {
  const bool marked = plan.has_ignore && plan.ignore != 0;
  for (int i = band.repair_begin; i < band.repair_end; ++i) {
    const Repair& entry = plan.repairs[i];
    float side[2];
    bool missing[2];
    for (int s = 0; s < 2; ++s) {
      const float value = raw[entry.source[s]];
      missing[s] = !__builtin_isfinite(value) || (marked && value == plan.ignore);
      side[s] = missing[s] ? __builtin_nanf("") : value * entry.gain[s] + entry.offset[s];
    }
    // One missing neighbour must not spread to this pixel.
    const float first = missing[0] ? side[1] : side[0], second = missing[1] ? side[0] : side[1];
    sum[entry.sample] += first * entry.first_share + second * (1 - entry.first_share);
  }
}

template <typename L, typename Cell>
void encode(const Plan& plan, const Band band, Rows rows, Cell* plane) {
  using Floats = typename L::Floats;
  using Ints = typename L::Ints;
  const Floats zero{}, clip_low = zero + plan.clip_low, clip_high = zero + plan.clip_high;
  const Floats lowest = zero + (plan.encoded_type == Type::int8 ? -128.f : 0.f);
  const Floats highest = lowest + 255.f, fill = zero + band.fill;
  const int32_t missing_flag = band.required ? kMissing : 0;
  // Adding 1.5 * 2^23 rounds half to even and leaves the integer in the low bits.
  constexpr float kRound = 12582912.f;

  for_blocks(plan.samples, L::width, [=](int64_t x) {
    Floats value = load<Floats>(rows.sum + x);
    const Ints missing = (value - value) != 0;
    value = L::min(L::max(missing ? fill : value, clip_low), clip_high);
    const Ints drifted = (value < band.low) | (value > band.high);
    const Ints flags = (missing & missing_flag) | (drifted & int32_t{kDrifted});
    store(rows.flags + x, load<Ints>(rows.flags + x) | flags);
    value = value * band.gain + band.offset;
    if constexpr (sizeof(Cell) == 1) {
      L::store_low_bytes(plane + x, Ints(L::min(L::max(value, lowest), highest) + kRound));
    } else {
      store(plane + x, value);
    }
  });
}

inline void tally(const Plan& plan, Rows rows, uint8_t* __restrict valid, Counts& counts) {
  const int32_t wanted = plan.has_ignore && plan.ignore == 0 ? kNonZero : 0;
  const int32_t samples = plan.samples;
  const float saturation = plan.saturation;
  int32_t good = 0, saturated = 0, drifted = 0;
  for (int32_t x = 0; x < samples; ++x) {
    const int32_t ok = (rows.flags[x] & (kMissing | wanted)) == wanted;
    valid[x] = ok;
    good += ok;
    saturated += ok & (rows.peak[x] >= saturation);
    drifted += ok & ((rows.flags[x] & kDrifted) != 0);
  }
  counts.no_data += samples - good;
  counts.saturated += saturated;
  counts.drifted += drifted;
}

template <typename L, int Unroll, typename Raw, typename Cell>
void ingest_typed(const Plan& plan, const Job& job) {
  const auto sum_band =
      plan.pixel_gain ? (plan.has_ignore ? resample<L, Unroll, true, true, Raw> : resample<L, Unroll, true, false, Raw>)
      : plan.has_ignore ? resample<L, Unroll, false, true, Raw>
                        : resample<L, Unroll, false, false, Raw>;
  const int64_t samples = plan.samples;
  const int64_t raw_size = plan.raw_bands * samples, size = plan.bands * samples;
  float* const scratch = static_cast<float*>(job.scratch);
  Cell* const planes = reinterpret_cast<Cell*>(scratch + kScratchRows * samples);
  Rows rows[kBatch];
  for (int i = 0; i < kBatch; ++i) {
    float* const own = scratch + (1 + 2 * i) * samples;
    rows[i] = {scratch, own, reinterpret_cast<int32_t*>(own + samples), i};
  }

  const int batch = plan.pixel_gain ? kBatch : 1;
  for (int64_t first = 0; first < job.lines; first += batch) {
    const int count = job.lines - first < batch ? job.lines - first : batch;
    const Raw* const raw = static_cast<const Raw*>(job.raw) + first * raw_size;
    __builtin_memset(scratch + samples, 0, 2 * count * samples * sizeof(float));
    for (int b = 0; b < plan.bands; ++b) {
      for (int i = 0; i < count; ++i) {
        sum_band(plan, b, raw + i * raw_size, rows[i]);
        repair(plan, plan.band[b], raw + i * raw_size, rows[i].sum);
        encode<L>(plan, plan.band[b], rows[i], planes + i * size + b * samples);
      }
    }
    for (int i = 0; i < count; ++i) {
      Cell* const pixels = static_cast<Cell*>(job.encoded) + (first + i) * size;
      transpose(planes + i * size, plan.bands, samples, pixels);
      tally(plan, rows[i], job.valid + (first + i) * samples, *job.counts);
    }
  }
}

template <typename L, typename Raw, typename Cell>
void ingest_by_width(const Plan& plan, const Job& job) {
  if (plan.samples >= kUnroll * L::width) return ingest_typed<L, kUnroll, Raw, Cell>(plan, job);
  ingest_typed<PlainLanes<1>, 1, Raw, Cell>(plan, job);
}

template <typename L, typename Raw>
void ingest_by_encoding(const Plan& plan, const Job& job) {
  if (plan.encoded_type == Type::float32) return ingest_by_width<L, Raw, uint32_t>(plan, job);
  ingest_by_width<L, Raw, uint8_t>(plan, job);
}

template <typename L>
void ingest(const Plan& plan, const Job& job) {
  if (plan.raw_type == Type::uint8) return ingest_by_encoding<L, uint8_t>(plan, job);
  if (plan.raw_type == Type::uint16) return ingest_by_encoding<L, uint16_t>(plan, job);
  if (plan.raw_type == Type::int16) return ingest_by_encoding<L, int16_t>(plan, job);
  ingest_by_encoding<L, float>(plan, job);
}

}  // namespace
}  // namespace swath
