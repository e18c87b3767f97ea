"""A GPU's power, clocks and throttling from NVML, the driver's management library.

On a Jetson most of its calls answer "not supported", so each is tried by itself.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .sensors import Clock, Meter, Sensors, Throttle, one_line

NVML, CUDA = "libnvidia-ml.so.1", "libcuda.so.1"

_CLOCKS = {"GPU": 1, "GPU memory": 2}  # NVML_CLOCK_SM and NVML_CLOCK_MEM
# Bits of nvmlClocksEventReasons. The others, such as an idle GPU, are not throttling.
_REASONS = {
    "GPU power limit": 0x04,
    "GPU hardware slowdown": 0x08,
    "heat (GPU)": 0x20 | 0x40,
    "GPU power brake": 0x80,
}
_NAME_BYTES = 96


class Device:
    """One GPU in an initialised NVML."""

    def __init__(self, library: ctypes.CDLL, handle: ctypes.c_void_p) -> None:
        self._library = library
        self._handle = handle

    def name(self) -> str | None:
        text = ctypes.create_string_buffer(_NAME_BYTES)
        if not _succeeds(self._library, "nvmlDeviceGetName", self._handle, text, len(text)):
            return None
        return one_line(text.value.decode(errors="replace")) or None

    def power_limit_watts(self) -> float | None:
        return self._number("EnforcedPowerLimit", unit=1e-3) or None

    def add_sensors(self, sensors: Sensors) -> None:
        covers = "the GPU alone, with a graphics card's own memory"
        energy = partial(self._number, "TotalEnergyConsumption", unit=1e-3, wide=True)
        power = partial(self._number, "PowerUsage", unit=1e-3)
        # The counter is exact, while the power reading is a mean over up to a second.
        if energy():
            sensors.add_meter(Meter("GPU", covers, "NVML energy counter", energy, counter=True))
        elif power():
            sensors.add_meter(Meter("GPU", covers, "NVML power reading", power))
        for part, kind in _CLOCKS.items():
            highest = self._number("MaxClockInfo", kind)
            sensors.add_clock(Clock(part, partial(self._number, "ClockInfo", kind), None, highest))
        if self._reasons() is not None:
            for cause, bits in _REASONS.items():
                sensors.add_throttle(Throttle(cause, partial(self._has_reason, bits)))

    def _reasons(self) -> float | None:
        reasons = self._number("CurrentClocksEventReasons", wide=True)
        if reasons is None:  # older drivers have only the earlier name
            return self._number("CurrentClocksThrottleReasons", wide=True)
        return reasons

    def _has_reason(self, bits: int) -> float | None:
        reasons = self._reasons()
        return None if reasons is None else int(reasons) & bits

    def _number(
        self, name: str, *arguments: int, unit: float = 1, wide: bool = False
    ) -> float | None:
        value = ctypes.c_ulonglong() if wide else ctypes.c_uint()
        function = f"nvmlDeviceGet{name}"
        found = _succeeds(self._library, function, self._handle, *arguments, ctypes.byref(value))
        return value.value * unit if found else None


@contextmanager
def open_device(problems: list[str]) -> Iterator[Device | None]:
    """Yield the GPU that CUDA numbers 0, or None. A fault of NVML's is added to `problems`."""
    library = _load(NVML)
    if library is None:
        yield None
    elif not _succeeds(library, "nvmlInit_v2"):
        problems.append("GPU sensors: NVML does not start; nvidia-smi says why")
        yield None
    else:
        try:
            yield _find_device(library, problems)
        finally:
            _succeeds(library, "nvmlShutdown")


def _find_device(library: ctypes.CDLL, problems: list[str]) -> Device | None:
    count = ctypes.c_uint()
    handle = ctypes.c_void_p()
    _succeeds(library, "nvmlDeviceGetCount_v2", ctypes.byref(count))
    if count.value == 1:
        found = _succeeds(library, "nvmlDeviceGetHandleByIndex_v2", 0, ctypes.byref(handle))
    else:  # NVML numbers GPUs in another order than CUDA, and ignores CUDA_VISIBLE_DEVICES.
        address = _cuda_bus_address()
        function = "nvmlDeviceGetHandleByPciBusId_v2"
        found = address is not None and _succeeds(library, function, address, ctypes.byref(handle))
    if not found:
        problems.append(f"GPU sensors: the GPU in use was not found among NVML's {count.value}")
    return Device(library, handle) if found else None


def _cuda_bus_address() -> bytes | None:
    driver = _load(CUDA)
    device = ctypes.c_int()
    address = ctypes.create_string_buffer(32)
    found = (
        driver is not None
        and _succeeds(driver, "cuInit", 0)
        and _succeeds(driver, "cuDeviceGet", ctypes.byref(device), 0)
        and _succeeds(driver, "cuDeviceGetPCIBusId", address, len(address), device)
    )
    return address.value if found else None


def _load(name: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(name)
    except OSError:
        return None


def _succeeds(library: ctypes.CDLL, name: str, *arguments: Any) -> bool:
    function = getattr(library, name, None)
    return function is not None and function(*arguments) == 0
