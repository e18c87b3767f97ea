// The kernels of per-pixel classifiers in vectors of four, which every processor has: SSE2, or NEON.
#include "pixels/plan.h"
#if defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace swath::pixels {
namespace {
constexpr int kLanes = 4;
#include "pixels/steps.h"
}  // namespace

void run_portable(const Plan& plan, const Workspace& work, const Block& block) { run_block(plan, work, block); }
}  // namespace swath::pixels
