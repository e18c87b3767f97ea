"""Finds, or builds on the device, the library of CUDA kernels and TensorRT plugins."""

import os
from collections.abc import Sequence
from pathlib import Path

from ...formats.errors import SwathError
from . import device as gpu
from . import toolchain

NVCC_FIX = "Install the CUDA toolkit (Jetson: sudo apt install nvidia-jetpack), or set CUDA_HOME."
HEADERS_FIX = "Install libnvinfer-dev, or set TENSORRT_INCLUDE to the folder that holds NvInfer.h."


def cache_folder() -> Path:
    """Return the folder of what Swath compiles for this machine. All of it can be made again."""
    if chosen := os.environ.get("SWATH_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "swath")


def _folders() -> tuple[Path, Path]:
    """Return the folder that `build_plugins` writes to, then the package build's."""
    return cache_folder(), Path(__file__).parents[1]


def find_plugins() -> Path | None:
    """Find a library that holds the TensorRT plugins. It holds the kernels too."""
    places = (folder / toolchain.library_name() for folder in _folders())
    return next((path for path in places if path.is_file()), None)


def find_kernels() -> Path | None:
    """Find a library that holds the kernels, with or without the plugins."""
    names = toolchain.library_name(), toolchain.library_name(plugins=False)
    for folder in _folders():
        if found := [folder / name for name in names if (folder / name).is_file()]:
            # The older one may have been compiled for another GPU.
            return max(found, key=lambda path: path.stat().st_mtime)
    return None


def plugins_fix() -> str:
    """Say what to do when `find_plugins` finds nothing."""
    if toolchain.find_headers():
        return "Run: swath plugins"
    return f"{HEADERS_FIX} Then run: swath plugins"


def build_plugins(capabilities: Sequence[int] = ()) -> tuple[Path, list[toolchain.KernelUsage]]:
    """Compile for these compute capabilities (87 is Orin); by default, for this machine's GPU.

    Without TensorRT's headers the library holds the kernels alone, as `holds_plugins` tells.
    """
    nvcc = toolchain.find_nvcc()
    if nvcc is None:
        raise SwathError("nvcc", "was not found", NVCC_FIX)
    if not capabilities:
        found = gpu.find_gpu()
        own = [] if isinstance(found, str) else [found.capability]
        capabilities = own or toolchain.usual_capabilities(nvcc)
    headers = toolchain.find_headers()
    output = cache_folder() / toolchain.library_name(plugins=headers is not None)
    try:
        return output, toolchain.compile_library(nvcc, headers, sorted({*capabilities}), output)
    except toolchain.CompileError as error:
        log = output.with_suffix(".log")
        log.write_text(str(error), encoding="utf-8")
        needs = "The plugins need TensorRT 10.3 or later and" if headers else "The kernels need"
        fix = f"{needs} a CUDA that knows the GPU; see {log}."
        raise SwathError(nvcc, f"failed: {error.reason}", fix) from error


def holds_plugins(library: Path) -> bool:
    return library.name == toolchain.library_name()
