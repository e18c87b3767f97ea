// The kernel for any processor: SSE2 on x86-64, NEON on aarch64.
#include "plan.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "kernel.h"

namespace swath {
namespace {

#if defined(__aarch64__)
struct Lanes : PlainLanes<4> {
  using PlainLanes<4>::widen;
  static Floats widen(const uint16_t* from) {
    return Floats(vcvtq_f32_u32(vmovl_u16(vld1_u16(from))));
  }
  static Floats widen(const int16_t* from) {
    return Floats(vcvtq_f32_s32(vmovl_s16(vld1_s16(from))));
  }
};
#else
using Lanes = PlainLanes<4>;
#endif

}  // namespace

void ingest_portable(const Plan& plan, const Job& job) { ingest<Lanes>(plan, job); }

}  // namespace swath
