// The CPU shim's stand-in for the CUDA runtime: device memory is host memory, launches are calls.
#pragma once

#include <cstddef>

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidConfiguration,
  cudaErrorMisalignedAddress,
  cudaErrorLaunchFailure,
  cudaErrorMemoryAllocation,
};
enum cudaMemcpyKind { cudaMemcpyDefault };
using cudaStream_t = struct CUstream_st*;
using cudaEvent_t = struct CUevent_st*;

const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaMalloc(void** pointer, size_t size);
cudaError_t cudaFree(void* pointer);
cudaError_t cudaMemcpy(void* to, const void* from, size_t size, cudaMemcpyKind);
inline cudaError_t cudaDeviceSynchronize() { return cudaSuccess; }
