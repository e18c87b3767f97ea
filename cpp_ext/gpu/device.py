"""Asks the NVIDIA driver about the first GPU. Standard library only: setup.py runs this too."""

import ctypes
import os
from typing import NamedTuple

# CUdevice_attribute: the capability's two digits, the multiprocessors, and "integrated".
_ATTRIBUTES = 75, 76, 16, 18
_NO_DRIVER = "there is no NVIDIA GPU: the driver's libcuda.so.1 was not found"
_JETSON_MARK = "/etc/nv_tegra_release"
_GROUPS = "video", "render"


class Gpu(NamedTuple):
    name: str
    capability: int
    """87 for compute capability 8.7."""
    multiprocessors: int = 0
    """Every Orin has the same name and capability; this tells them, and power modes, apart."""
    memory: int = 0
    """Bytes."""
    shared_memory: bool = False
    """Whether that is the CPU's memory too, as on a Jetson."""

    @property
    def workspace(self) -> int | None:
        """Bytes of scratch memory that an engine may ask for. TensorRT would allow all there is,
        which starves the system and the flight's buffers where they share it."""
        return min(self.memory // 4, 4 << 30) if self.shared_memory else None

    def __str__(self) -> str:
        size = f", {self.multiprocessors} SMs" if self.multiprocessors else ""
        return f"{self.name} (sm_{self.capability}{size})"


def find_gpu() -> Gpu | str:
    """Describe device 0, as CUDA_VISIBLE_DEVICES numbers them, or why there is none."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return _NO_DRIVER
    device = ctypes.c_int()
    memory = ctypes.c_size_t()
    values = [ctypes.c_int() for _ in _ATTRIBUTES]
    name = ctypes.create_string_buffer(256)
    status = (
        driver.cuInit(0)
        or driver.cuDeviceGet(ctypes.byref(device), 0)
        or driver.cuDeviceGetName(name, len(name), device)
        or driver.cuDeviceTotalMem_v2(ctypes.byref(memory), device)
    )
    for value, attribute in zip(values, _ATTRIBUTES, strict=True):
        status = status or driver.cuDeviceGetAttribute(ctypes.byref(value), attribute, device)
    if status:
        text = ctypes.c_char_p()
        driver.cuGetErrorString(status, ctypes.byref(text))
        reason = text.value.decode() if text.value else f"error {status}"
        return f"there is no NVIDIA GPU that this user can open: the driver says {reason!r}"
    major, minor, count, shared = (value.value for value in values)
    return Gpu(name.value.decode(), major * 10 + minor, count, memory.value, bool(shared))


def is_expected(found: Gpu | str) -> bool:
    """Tell from what `find_gpu` gave whether this machine has a GPU, usable or not."""
    return found != _NO_DRIVER or os.path.exists(_JETSON_MARK)


def fix_for(reason: str) -> str:
    """Say what to do about a reason that `find_gpu` gave."""
    if reason == _NO_DRIVER:
        if os.path.exists(_JETSON_MARK):
            return "Run: sudo apt install nvidia-jetpack, or give a container --runtime nvidia."
        return "Use a CPU backend, or install the driver."
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return f"CUDA_VISIBLE_DEVICES is {visible!r}: unset it, or have it name the GPU."
    if "version" in reason or "mismatch" in reason:
        return "The driver's library and its kernel module differ: reboot, or install it again."
    return (
        f"Put the user in the groups {' and '.join(_GROUPS)} (sudo usermod -aG "
        f"{','.join(_GROUPS)} USER, or SupplementaryGroups in a service) and start afresh. "
        "If it is in them, check the driver with swath doctor."
    )
