// Entry points, and the choice of instruction set at run time.
#include "plan.h"

extern "C" {

// 0 is the portable kernel, 1 is AVX2 or NEON, and 2 is AVX-512.
int32_t swath_ingest_best_kernel() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512bw")) return 2;
  return __builtin_cpu_supports("avx2") ? 1 : 0;
#elif defined(__aarch64__)
  return 1;
#else
  return 0;
#endif
}

int64_t swath_ingest_scratch_bytes(const swath::Plan* plan) {
  const int64_t cell = plan->encoded_type == swath::Type::float32 ? 4 : 1;
  return plan->samples * (swath::kScratchRows * 4 + swath::kBatch * cell * plan->bands);
}

// Adds to `counts`.
void swath_ingest(const swath::Plan* plan, [[maybe_unused]] int32_t kernel, const void* raw, int64_t lines,
                  void* encoded, uint8_t* valid, void* scratch, swath::Counts* counts) {
  const swath::Job job{raw, encoded, valid, scratch, lines, counts};
#if defined(__x86_64__)
  if (kernel == 2 && swath::ingest_avx512(*plan, job)) return;
  if (kernel >= 1) return swath::ingest_avx2(*plan, job);
#elif defined(__aarch64__)
  if (kernel == 1) return swath::ingest_neon(*plan, job);
#endif
  swath::ingest_portable(*plan, job);
}

void swath_distances(const swath::Distances* plan, [[maybe_unused]] int32_t kernel, const void* pixels, int64_t count,
                     float* scratch, float* squares) {
  const swath::DistanceJob job{pixels, count, scratch, squares};
#if defined(__x86_64__)
  if (kernel >= 1) return swath::distances_avx2(*plan, job);
#endif
  swath::distances_portable(*plan, job);
}

}  // extern "C"
