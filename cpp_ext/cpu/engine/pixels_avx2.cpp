// The kernels of per-pixel classifiers, for x86 with AVX2.
#include "pixels/plan.h"
#if defined(__x86_64__)
#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
#define SWATH_HAS_AVX2

namespace swath::pixels {
namespace {
constexpr int kLanes = 8;
#include "pixels/steps.h"
}  // namespace
}  // namespace swath::pixels

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

void swath::pixels::run_avx2(const Plan& plan, const Workspace& work, const Block& block) {
  run_block(plan, work, block);
}
#endif
