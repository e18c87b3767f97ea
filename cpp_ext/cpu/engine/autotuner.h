// Picks the faster of two kernels that give the same result, by timing them as it goes.
#pragma once
#include <algorithm>
#include <chrono>
#include <cstdint>

namespace swath {

inline int64_t nanoseconds() {
  return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

class Autotuner {
 public:
  // Calls run(second) for `work` units of a `kind` of work. Now and then the slower one gets a turn.
  template <class Run>
  void run(int kind, int work, Run run) {
    const bool second = (excess_ < 0) != (turn_++ % kTurns == 1);
    const int64_t began = nanoseconds();
    run(second);
    const float time = float(nanoseconds() - began + 1) / work;
    // Only neighbours are compared, as a core's speed drifts; and a turn that lost its core counts little.
    if (second != was_second_ && kind == kind_)
      excess_ += (std::clamp(second ? time / last_ - 1 : last_ / time - 1, -0.25f, 0.25f) - excess_) / 16;
    last_ = time, kind_ = kind, was_second_ = second;
  }

 private:
  static constexpr unsigned kTurns = 23;
  float excess_ = 0;  // of the second's time over the first's
  float last_ = 1;
  int kind_ = -1;
  unsigned turn_ = 0;
  bool was_second_ = false;
};

}  // namespace swath
