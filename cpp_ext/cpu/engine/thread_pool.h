// Threads that join in a piece of work. The caller is worker 0.
#pragma once
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <pthread.h>
#include <sched.h>
#endif

namespace swath {

class ThreadPool {
 public:
  explicit ThreadPool(int workers) {
    try {
      for (int worker = 1; worker < workers; ++worker) threads_.emplace_back([this, worker] { serve(worker); });
    } catch (...) {
      stop();
      throw;
    }
  }
  ~ThreadPool() { stop(); }

  // Calls work(worker) on this thread, and on each other one that wakes before that returns. So one
  // call alone must be able to do everything. Returns when all the calls have.
  void run(std::function<void(int)> work) {
    {
      std::lock_guard<std::mutex> lock(mutex_);
      work_ = std::move(work);
      open_ = true, ++round_;
    }
    keep_apart();
    opened_.notify_all();
    work_(0);
    std::unique_lock<std::mutex> lock(mutex_);
    open_ = false;
    lock.unlock();
    // Mostly the others are about to leave, which is too soon to sleep through.
    const auto until = std::chrono::steady_clock::now() + kLongestSpin;
    while (active_ && std::chrono::steady_clock::now() < until) std::this_thread::yield();
    lock.lock();
    left_.wait(lock, [this] { return active_ == 0; });
  }

  // Calls task(index, worker) for each index below `count`.
  void run(int count, const std::function<void(int, int)>& task) {
    std::atomic<int> next{0};
    if (count)
      run([&](int worker) {
        for (int index; (index = next++) < count; task(index, worker))
          if (worker == 0) keep_apart();
      });
  }

  // Keeps the other threads off the caller's core. Linux tends to wake them there, and can take
  // most of a step to notice that another core is idle.
  void keep_apart() {
#if defined(__linux__)
    const int core = sched_getcpu();
    if (threads_.empty() || core < 0 || core >= CPU_SETSIZE || core == callers_core_) return;
    callers_core_ = core;
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) || CPU_COUNT(&allowed) < 2) return;
    CPU_CLR(core, &allowed);
    for (std::thread& thread : threads_) pthread_setaffinity_np(thread.native_handle(), sizeof allowed, &allowed);
#endif
  }

 private:
  static constexpr std::chrono::microseconds kLongestSpin{150};

  void serve(int worker) {
    std::unique_lock<std::mutex> lock(mutex_);
    for (unsigned seen = 0;;) {
      opened_.wait(lock, [&] { return stopping_ || (open_ && round_ != seen); });
      if (stopping_) return;
      seen = round_, ++active_;
      lock.unlock();
      work_(worker);
      lock.lock();
      if (--active_ == 0) left_.notify_one();
    }
  }

  void stop() {
    {
      std::lock_guard<std::mutex> lock(mutex_);
      stopping_ = true;
    }
    opened_.notify_all();
    for (std::thread& thread : threads_) thread.join();
  }

  std::mutex mutex_;
  std::condition_variable opened_, left_;
  std::function<void(int)> work_;
  std::atomic<int> active_{0};
  int callers_core_ = -1;
  unsigned round_ = 0;
  bool open_ = false, stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace swath
