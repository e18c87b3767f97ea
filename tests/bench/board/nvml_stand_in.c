// The NVML calls that the benchmark makes, and the CUDA driver's calls that locate a GPU.
// A test steers them through the variables. The signatures are those of nvml.h and cuda.h.
#include <stdio.h>
#include <string.h>

enum { SUCCESS, UNINITIALIZED, INVALID_ARGUMENT, NOT_SUPPORTED, NOT_FOUND = 6, DRIVER_NOT_LOADED = 9 };

int users, has_driver, has_energy, has_sensors, has_new_names, gpus;
unsigned long long millijoules, reasons;

typedef struct nvmlDevice_st { const char *name, *address; } Device;
static Device devices[] = {{"NVIDIA T400", "0000:01:00.0"}, {"NVIDIA RTX A2000", "0000:65:00.0"}};

static int check(Device* device, int supported) {
  if (!users) return UNINITIALIZED;
  if (device != devices && device != devices + 1) return INVALID_ARGUMENT;
  return supported ? SUCCESS : NOT_SUPPORTED;
}

#define ANSWER(supported, target, value) \
  int status = check(device, supported); \
  if (!status) *target = value;          \
  return status

int nvmlInit_v2(void) { return has_driver ? ++users, SUCCESS : DRIVER_NOT_LOADED; }
int nvmlShutdown(void) { return --users, SUCCESS; }
int nvmlDeviceGetCount_v2(unsigned* count) { return *count = gpus, SUCCESS; }
int nvmlDeviceGetHandleByIndex_v2(unsigned index, Device** device) { return *device = devices + index, SUCCESS; }

int nvmlDeviceGetHandleByPciBusId_v2(const char* address, Device** device) {
  for (int i = 0; i < gpus; ++i)
    if (!strcmp(address, devices[i].address)) return *device = devices + i, SUCCESS;
  return NOT_FOUND;
}

int nvmlDeviceGetName(Device* device, char* name, unsigned length) {
  int status = check(device, 1);
  if (!status) snprintf(name, length, "%s", device->name);
  return status;
}

int nvmlDeviceGetEnforcedPowerLimit(Device* device, unsigned* limit) { ANSWER(has_sensors, limit, 70000); }
int nvmlDeviceGetPowerUsage(Device* device, unsigned* power) { ANSWER(has_sensors, power, 41500); }
int nvmlDeviceGetTotalEnergyConsumption(Device* device, unsigned long long* energy) { ANSWER(has_energy, energy, millijoules); }
// The clock types are graphics, SM, memory and video.
int nvmlDeviceGetClockInfo(Device* device, int type, unsigned* clock) { ANSWER(has_sensors, clock, 1000 + 100 * type); }
int nvmlDeviceGetMaxClockInfo(Device* device, int type, unsigned* clock) { ANSWER(has_sensors, clock, 2000 + 100 * type); }
int nvmlDeviceGetCurrentClocksEventReasons(Device* device, unsigned long long* bits) { ANSWER(has_sensors && has_new_names, bits, reasons); }
int nvmlDeviceGetCurrentClocksThrottleReasons(Device* device, unsigned long long* bits) { ANSWER(has_sensors && !has_new_names, bits, reasons); }

// CUDA's first GPU is NVML's second.
int cuInit(unsigned flags) { return flags != 0; }
int cuDeviceGet(int* device, int ordinal) { return *device = 1 - ordinal, SUCCESS; }
int cuDeviceGetPCIBusId(char* address, int length, int device) { return snprintf(address, length, "%s", devices[device].address), SUCCESS; }
