"""Environments for a child process in which the real PyCUDA and TensorRT's real bindings load."""

import functools
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from fake_gpu import DOUBLES
from gpu_tools import _check_run, _once, tool

DRIVER = Path(__file__).with_name("drivers") / "libcuda.c"
# The TensorRT double reaches into the PyCUDA double for device memory and streams.
_BRIDGE = """
import collections, ctypes, types
import numpy as np
from pycuda import driver

class Owned:
    __slots__ = ("__weakref__",)
    def __del__(self): ...

at_once = types.SimpleNamespace(_add=lambda what, work: work())
driver._Owned, driver._misuse, driver._streams = Owned, [], collections.defaultdict(lambda: at_once)
driver._device_bytes = lambda at, size: np.frombuffer((ctypes.c_char * size).from_address(at), "u1")
"""


def _stubs(extension, pattern, result):
    """C for a weak function of each name that `extension` needs."""
    names = re.findall(rf" U ({pattern})$", _check_run(["nm", "-D", extension]), re.MULTILINE)
    return "".join(
        f"__attribute__((weak)) long {name}() {{ return {result}; }}\n" for name in names
    )


@functools.cache
def _libcuda():
    pycuda = tool("pycuda/cuda.h").parent
    stubs = _stubs(next(pycuda.glob("pycuda/_driver*.so")), r"cu\w+", 801)  # not supported

    def make(folder):
        sources = [DRIVER, "-xc", "-", "-I", pycuda]
        _check_run(
            ["gcc", "-shared", "-fPIC", *sources, "-o", folder / "libcuda.so.1"], input=stubs
        )

    return _once("libcuda", DRIVER.read_bytes() + stubs.encode(), make)


@functools.cache
def _libnvinfer(major):
    """Libraries that make nothing, as the real ones where they cannot start."""
    stubs = _stubs(tool(f"tensorrt-{major}/tensorrt/tensorrt.so"), r"(?:create|get|init)\w+", 0)

    def make(folder):
        for name in ("nvinfer", "nvinfer_plugin", "nvonnxparser"):
            output = folder / f"lib{name}.so.{major}"
            _check_run(["gcc", "-shared", "-fPIC", "-xc", "-", "-o", output], input=stubs)

    return _once(f"libnvinfer{major}", stubs.encode(), make)


def run_with_real(words, cache, tensorrt=None, also=()):
    """Runs Python with the real PyCUDA and, given its major version, the real TensorRT bindings."""
    modules, libraries = [tool("pycuda/cuda.h").parent], [_libcuda()]
    if tensorrt:
        modules.append(tool(f"tensorrt-{tensorrt}"))
        libraries.append(_libnvinfer(tensorrt))
    settings = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, [*modules, *also])),
        "LD_LIBRARY_PATH": os.pathsep.join(map(str, libraries)),
        "SWATH_CACHE": str(cache),
    }
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, env=settings, capture_output=True, text=True)


def run_on_real_pycuda(words, cache):
    """The same with the stand-in for TensorRT, working on the real PyCUDA's memory."""
    modules = cache / "modules"
    modules.mkdir(exist_ok=True)
    (modules / "tensorrt.py").write_text(_BRIDGE + (DOUBLES / "tensorrt/__init__.py").read_text())
    shutil.copy(DOUBLES / "real_builder.py", modules)
    return run_with_real(words, cache, also=[modules])
