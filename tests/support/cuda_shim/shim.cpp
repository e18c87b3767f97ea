// Runs a CUDA grid on one CPU thread. The schedule is the most hostile that CUDA allows: a warp
// runs alone until it meets a barrier, so a missing barrier reads stale or overwritten data.
#include <dlfcn.h>
#include <ucontext.h>

#include <cstdlib>
#include <cstring>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "cuda_runtime.h"

dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace {

constexpr unsigned kWarp = 32, kMaxThreads = 1024;
constexpr size_t kStack = 64 << 10;

enum State { kReady, kShuffling, kAtBarrier, kDone };

struct Fibre {
  ucontext_t context;
  std::unique_ptr<char[]> stack;
  State state;
  int line;   // of the barrier it waits at
  int lanes;  // of the shuffle it waits at
  float offered, received;
};

Fibre fibres[kMaxThreads];
Fibre* current;
ucontext_t scheduler;
const std::function<void()>* body;
bool misaligned;
std::string dropped_file;
int dropped_line;
std::set<void*> launched;

void pause(State state) {
  current->state = state;
  swapcontext(&current->context, &scheduler);
}

// A fibre serves one thread of every block, so that it is set up only once.
void serve() {
  for (;;) {
    (*body)();
    pause(kDone);
  }
}

void resume(unsigned index) {
  current = &fibres[index];
  if (!current->stack) {
    current->stack.reset(new char[kStack]);
    getcontext(&current->context);
    current->context.uc_stack = {current->stack.get(), 0, kStack};
    makecontext(&current->context, serve, 0);
  }
  threadIdx = {index % blockDim.x, index / blockDim.x % blockDim.y,
               index / blockDim.x / blockDim.y};
  swapcontext(&scheduler, &current->context);
}

// Until each lane is done or at a barrier. False if only part of the warp came to a shuffle.
bool run_warp(unsigned first, unsigned end) {
  for (;;) {
    unsigned shuffling = 0;
    for (unsigned index = first; index < end; ++index) {
      if (fibres[index].state == kReady) resume(index);
      shuffling += fibres[index].state == kShuffling;
    }
    if (shuffling != kWarp) return shuffling == 0;
    for (unsigned lane = 0; lane < kWarp; ++lane) {
      Fibre& fibre = fibres[first + lane];
      fibre.received = fibres[first + (lane ^ fibre.lanes)].offered;
      fibre.state = kReady;
    }
  }
}

// False unless all threads meet at the same barriers.
bool run_block(unsigned threads) {
  for (;;) {
    for (unsigned index = 0; index < threads; ++index) fibres[index].state = kReady;
    for (unsigned first = 0; first < threads; first += kWarp)
      if (!run_warp(first, std::min(first + kWarp, threads))) return false;
    for (unsigned index = 0; index < threads; ++index) {
      const Fibre& fibre = fibres[index];
      if (fibre.state != fibres[0].state) return false;
      if (fibre.state == kAtBarrier && fibre.line != fibres[0].line) return false;
    }
    if (fibres[0].state == kDone) return true;
  }
}

}  // namespace

void shim::barrier(const char* file, int line) {
  if (line == dropped_line && std::strstr(file, dropped_file.c_str())) return;
  current->line = line;
  pause(kAtBarrier);
}

float __shfl_xor_sync(unsigned, float value, int lanes) {
  current->offered = value;
  current->lanes = lanes;
  pause(kShuffling);
  return current->received;
}

cudaError_t shim::run(void* kernel, dim3 grid, dim3 block, const std::function<void()>& thread) {
  launched.insert(kernel);
  const unsigned threads = block.x * block.y * block.z;
  if (!threads || threads > kMaxThreads || block.z > 64 || !grid.x || !grid.y || !grid.z ||
      grid.x > 0x7fffffff || grid.y > 65535 || grid.z > 65535)
    return cudaErrorInvalidConfiguration;
  gridDim = grid, blockDim = block, body = &thread, misaligned = false;
  for (blockIdx.z = 0; blockIdx.z < grid.z; ++blockIdx.z)
    for (blockIdx.y = 0; blockIdx.y < grid.y; ++blockIdx.y)
      for (blockIdx.x = 0; blockIdx.x < grid.x; ++blockIdx.x)
        if (!run_block(threads)) {
          for (Fibre& fibre : fibres) fibre.stack.reset();
          return cudaErrorLaunchFailure;
        }
  return misaligned ? cudaErrorMisalignedAddress : cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t error) {
  const char* names[] = {"no error", "invalid configuration", "misaligned address",
                         "threads diverged at a barrier or shuffle", "out of memory"};
  return names[error];
}

cudaError_t cudaMalloc(void** pointer, size_t size) {
  return posix_memalign(pointer, 256, size) ? cudaErrorMemoryAllocation : cudaSuccess;
}

cudaError_t cudaFree(void* pointer) {
  std::free(pointer);
  return cudaSuccess;
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind) {
  std::memcpy(to, from, size);
  return cudaSuccess;
}

// What -fsanitize=alignment calls. A GPU faults on a misaligned vector load; a CPU would not.
extern "C" __attribute__((visibility("hidden"))) void __ubsan_handle_type_mismatch_v1(void*,
                                                                                      void*) {
  misaligned = true;
}

// The mangled names of the kernels launched since the last call, one a line.
extern "C" const char* shim_take_launched() {
  static std::string names;
  names.clear();
  Dl_info symbol;
  for (void* kernel : launched)
    if (dladdr(kernel, &symbol) && symbol.dli_sname) (names += symbol.dli_sname) += '\n';
  launched.clear();
  return names.c_str();
}

// Makes the kernels behave as if the barrier on that line had been deleted; line 0 for none.
extern "C" void shim_drop_barrier(const char* file, int line) {
  dropped_file = file;
  dropped_line = line;
}
