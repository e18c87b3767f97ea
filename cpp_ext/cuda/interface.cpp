// The C interface that kernels.py calls. Each function returns null, or what went wrong.
#include "operator.h"

using namespace swath;

namespace {

const char* message(cudaError_t error) { return error ? cudaGetErrorString(error) : nullptr; }

}  // namespace

SWATH_EXPORT const char* swath_cuda_allocate(void** pointer, size_t size) { return message(cudaMalloc(pointer, size)); }

SWATH_EXPORT const char* swath_cuda_free(void* pointer) { return message(cudaFree(pointer)); }

SWATH_EXPORT const char* swath_cuda_copy(void* to, const void* from, size_t size) {
  return message(cudaMemcpy(to, from, size, cudaMemcpyDefault));
}

// Fills in an operator's setting names (null past the last) and their initial values.
SWATH_EXPORT const char* swath_cuda_settings(const char* name, const char** names, double* values) {
  const Operator* op = find_operator(name);
  if (!op) return "there is no such operator";
  for (int index = 0; index < kMaxSettings; ++index) {
    names[index] = op->settings[index].name;
    values[index] = op->settings[index].initial;
  }
  return nullptr;
}

// Checks a call, and fills in the shape of its output and the size of its workspace.
SWATH_EXPORT const char* swath_cuda_prepare(const char* name, Call* call, size_t* workspace) {
  const Operator& op = *find_operator(name);
  if (auto fault = check(op, *call)) return fault;
  const Shape shape = op.shape(call->settings);
  call->output.rank = kMaxRank;
  for (int axis = 0; axis < kMaxRank; ++axis) {
    const auto [input, value, divisor] = shape.dims[axis];
    call->output.dims[axis] = input < 0 ? value : call->inputs[input].dims[value] / divisor;
  }
  *workspace = op.workspace(*call);
  return nullptr;
}

// Queues a prepared call `repeats` times and waits for it.
SWATH_EXPORT const char* swath_cuda_run(const char* name, const Call* call, int repeats) {
  for (const Operator& op = *find_operator(name); repeats > 0; --repeats)
    if (auto fault = run(op, *call)) return fault;
  return message(cudaDeviceSynchronize());
}
