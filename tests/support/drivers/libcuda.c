// A stand-in for the NVIDIA driver, an Orin NX, for the real PyCUDA to call. Device memory is host
// memory and work is done at once. Every function that is not here answers "not supported".
#include <cuda.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define NEED(condition, error) if (!(condition)) return CUDA_ERROR_##error
#define NEED_CONTEXT NEED(depth > 0, INVALID_CONTEXT)

enum Kind { kFree, kDevice, kPinned, kRegistered, kHandle };
enum { kBlocks = 1024 };

static struct { char* start; size_t size; enum Kind kind; } blocks[kBlocks];
static int initialised, primary;
static __thread int depth;

// For the tests: how much has not been given back.
int blocks_held(void) {
  int count = 0;
  for (int i = 0; i < kBlocks; ++i) count += blocks[i].kind != kFree;
  return count;
}

static int within(const void* data, size_t size, enum Kind kind) {
  for (int i = 0; i < kBlocks; ++i)
    if (blocks[i].kind == kind && blocks[i].start <= (char*)data &&
        (char*)data + size <= blocks[i].start + blocks[i].size)
      return 1;
  return 0;
}

static int locked(const void* data, size_t size) {
  return within(data, size, kPinned) || within(data, size, kRegistered);
}

static CUresult hold(void* start, size_t size, enum Kind kind) {
  NEED_CONTEXT;
  NEED(size, INVALID_VALUE);
  for (int i = 0; i < kBlocks; ++i)
    if (__sync_bool_compare_and_swap(&blocks[i].kind, kFree, kind)) {
      blocks[i].start = start, blocks[i].size = size;
      return CUDA_SUCCESS;
    }
  return CUDA_ERROR_OUT_OF_MEMORY;
}

static CUresult take(void* result, size_t size, enum Kind kind) {
  NEED(posix_memalign(result, 256, size) == 0, OUT_OF_MEMORY);
  return hold(memset(*(void**)result, 0x7B, size), size, kind);
}

static CUresult give(void* start, enum Kind kind) {
  NEED_CONTEXT;
  for (int i = 0; i < kBlocks; ++i)
    if (blocks[i].kind == kind && blocks[i].start == start) {
      blocks[i].start = 0, blocks[i].size = 0, blocks[i].kind = kFree;
      if (kind != kRegistered) free(start);
      return CUDA_SUCCESS;
    }
  return CUDA_ERROR_INVALID_VALUE;
}

static CUresult use(void* handle) {
  NEED_CONTEXT;
  return within(handle, 1, kHandle) ? CUDA_SUCCESS : CUDA_ERROR_INVALID_HANDLE;
}

CUresult cuInit(unsigned flags) { return initialised = 1, CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int* version) { return *version = CUDA_VERSION, CUDA_SUCCESS; }
CUresult cuGetErrorString(CUresult error, const char** text) {
  static __thread char words[32];
  return sprintf(words, "error %d", error), *text = words, CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int number) {
  NEED(initialised, NOT_INITIALIZED);
  return *device = number, CUDA_SUCCESS;
}
CUresult cuDeviceGetName(char* name, int size, CUdevice device) {
  return snprintf(name, size, "Orin"), CUDA_SUCCESS;
}
CUresult cuDeviceTotalMem(size_t* bytes, CUdevice device) { return *bytes = 8ull << 30, CUDA_SUCCESS; }
CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: return *value = 8, CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: return *value = 7, CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: return *value = 6, CUDA_SUCCESS;
    case CU_DEVICE_ATTRIBUTE_INTEGRATED: return *value = 1, CUDA_SUCCESS;
    default: return CUDA_ERROR_INVALID_VALUE;
  }
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return *context = (CUcontext)&primary, CUDA_SUCCESS;
}
CUresult cuDevicePrimaryCtxRelease(CUdevice device) { return CUDA_SUCCESS; }
CUresult cuCtxDetach(CUcontext context) { return CUDA_SUCCESS; }  // PyCUDA calls it at exit
CUresult cuCtxPushCurrent(CUcontext context) { return ++depth, CUDA_SUCCESS; }
CUresult cuCtxPopCurrent(CUcontext* context) {
  NEED_CONTEXT;
  return --depth, *context = (CUcontext)&primary, CUDA_SUCCESS;
}

CUresult cuMemAlloc(CUdeviceptr* data, size_t size) { return take(data, size, kDevice); }
CUresult cuMemFree(CUdeviceptr data) { return give((void*)data, kDevice); }
CUresult cuMemHostAlloc(void** data, size_t size, unsigned flags) { return take(data, size, kPinned); }
CUresult cuMemFreeHost(void* data) { return give(data, kPinned); }
CUresult cuMemHostRegister(void* data, size_t size, unsigned flags) {
  NEED(flags & CU_MEMHOSTREGISTER_DEVICEMAP && (uintptr_t)data % 4096 == 0, INVALID_VALUE);
  return hold(data, size, kRegistered);
}
CUresult cuMemHostUnregister(void* data) { return give(data, kRegistered); }
CUresult cuMemHostGetDevicePointer(CUdeviceptr* mapped, void* data, unsigned flags) {
  NEED_CONTEXT;
  NEED(locked(data, 1), INVALID_VALUE);
  return *mapped = (CUdeviceptr)data, CUDA_SUCCESS;
}

CUresult cuStreamCreate(CUstream* stream, unsigned flags) {
  NEED(flags == CU_STREAM_NON_BLOCKING, INVALID_VALUE);
  return take(stream, 1, kHandle);
}
CUresult cuStreamDestroy(CUstream stream) { return give(stream, kHandle); }
CUresult cuStreamSynchronize(CUstream stream) { return use(stream); }
CUresult cuStreamWaitEvent(CUstream stream, CUevent event, unsigned flags) {
  return use(stream) ?: use(event);
}
CUresult cuEventCreate(CUevent* event, unsigned flags) { return take(event, 1, kHandle); }
CUresult cuEventDestroy(CUevent event) { return give(event, kHandle); }
CUresult cuEventRecord(CUevent event, CUstream stream) { return use(stream) ?: use(event); }
CUresult cuEventSynchronize(CUevent event) { return use(event); }

CUresult cuMemcpyHtoDAsync(CUdeviceptr to, const void* from, size_t size, CUstream stream) {
  NEED(within((void*)to, size, kDevice) && locked(from, size), INVALID_VALUE);
  return memcpy((void*)to, from, size), use(stream);
}
CUresult cuMemcpyDtoHAsync(void* to, CUdeviceptr from, size_t size, CUstream stream) {
  NEED(within((void*)from, size, kDevice) && locked(to, size), INVALID_VALUE);
  return memcpy(to, (void*)from, size), use(stream);
}
CUresult cuMemsetD8Async(CUdeviceptr to, unsigned char value, size_t size, CUstream stream) {
  NEED(within((void*)to, size, kDevice), INVALID_VALUE);
  return memset((void*)to, value, size), use(stream);
}
CUresult cuMemcpy3DAsync(const CUDA_MEMCPY3D* c, CUstream stream) {
  NEED(c->srcMemoryType == CU_MEMORYTYPE_DEVICE && c->dstMemoryType == CU_MEMORYTYPE_DEVICE, INVALID_VALUE);
  NEED(c->srcXInBytes + c->WidthInBytes <= c->srcPitch && c->srcY + c->Height <= c->srcHeight, INVALID_VALUE);
  NEED(c->dstXInBytes + c->WidthInBytes <= c->dstPitch && c->dstY + c->Height <= c->dstHeight, INVALID_VALUE);
  NEED(within((void*)c->srcDevice, (c->srcZ + c->Depth) * c->srcHeight * c->srcPitch, kDevice), INVALID_VALUE);
  NEED(within((void*)c->dstDevice, (c->dstZ + c->Depth) * c->dstHeight * c->dstPitch, kDevice), INVALID_VALUE);
  for (size_t z = 0; z < c->Depth; ++z)
    for (size_t y = 0; y < c->Height; ++y)
      memcpy((char*)c->dstDevice + ((c->dstZ + z) * c->dstHeight + c->dstY + y) * c->dstPitch + c->dstXInBytes,
             (char*)c->srcDevice + ((c->srcZ + z) * c->srcHeight + c->srcY + y) * c->srcPitch + c->srcXInBytes,
             c->WidthInBytes);
  return use(stream);
}
