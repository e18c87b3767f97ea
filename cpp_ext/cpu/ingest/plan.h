// The C interface of the ingest library. cpp_ext/ingest/native.py mirrors these structures.
#pragma once

#include <cstdint>

namespace swath {

enum class Type : int32_t { uint8, int8, uint16, int16, float32 };

// Lines that share one sweep over the gain table, so that it is read from memory once for all.
constexpr int kBatch = 4;

// A bad detector pixel's share in one output band, taken from its good neighbours in the slit.
struct Repair {
  int32_t sample;
  int32_t source[2];  // offsets into the raw line
  float gain[2], offset[2];
  float first_share;
};

// How one output band is made and encoded.
struct Band {
  int32_t tap_begin, tap_end, repair_begin, repair_end;
  int32_t required;  // whether a missing value here makes the whole pixel no data
  float low, high;   // outside these a value has drifted
  float gain, offset;
  float fill;  // stands in for a missing value
};

struct Tap {
  int32_t band;
  float weight;
};

struct Plan {
  int32_t samples, raw_bands, bands;
  Type raw_type, encoded_type;
  int32_t has_ignore;
  float ignore;      // 0 marks no data only when every band holds it
  float saturation;  // NaN when there is no such level
  float clip_low, clip_high;
  const Band* band;
  const Tap* taps;
  const Repair* repairs;
  const float* pixel_gain;  // [raw_bands, samples], 0 at bad pixels; null without a profile
  const float* bias;        // [bands, samples]: dark levels and offsets, already resampled
};

struct Counts {
  int64_t no_data, saturated, drifted;
};

struct Job {
  const void* raw;  // [lines, raw_bands, samples]
  void* encoded;    // [lines, samples, bands]
  uint8_t* valid;   // [lines, samples]
  void* scratch;
  int64_t lines;
  Counts* counts;
};

// Scratch rows hold 32-bit values. Band planes follow, in the encoded type.
constexpr int kScratchRows = 1 + 2 * kBatch;

// The rows of `weights` come in panels, [panels, bands, kPanelRows]: first the whitening, and then a
// row for each centre, which gives the square of a pixel's distance from it but for two lengths.
constexpr int kPanelRows = 6;

struct Distances {
  int32_t bands;
  Type encoded_type;
  int32_t panels, whitening_panels;
  const float* middle;  // [bands], taken from each pixel first
  const float* weights;
  const int32_t* ends;   // [panels]: the band from which a panel is all zero
  const float* lengths;  // the centres', squared
};

struct DistanceJob {
  const void* pixels;  // [count, bands]
  int64_t count;
  float* scratch;  // [bands, 32]
  float* squares;  // [count]
};

void distances_portable(const Distances& plan, const DistanceJob& job);
void distances_avx2(const Distances& plan, const DistanceJob& job);

void ingest_portable(const Plan& plan, const Job& job);
void ingest_avx2(const Plan& plan, const Job& job);
bool ingest_avx512(const Plan& plan, const Job& job);  // false unless the plan is of plain.h's kind
void ingest_neon(const Plan& plan, const Job& job);

}  // namespace swath
