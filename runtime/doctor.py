"""What is installed, what is usable, and how to get the rest. Opens no camera and no network."""

import importlib.metadata
import importlib.util
import platform
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from ..cpp_ext.engine import instruction_sets
from ..cpp_ext.gpu import device as gpu
from ..cpp_ext.gpu import plugins, toolchain
from ..cpp_ext.ingest.native import native_kernels
from ..formats.errors import SwathError
from .backends.catalogue import OFFERED
from .backends.tensorrt.library import MAINLINE, RTX
from .backends.tensorrt.startup import StartupResult, backend_verdict, try_start
from .sources.aravis_library import load_aravis

# module: (its distribution, the extra that brings it, what needs it)
_OPTIONAL = {
    "torch": ("torch", "export", "export and training"),
    "onnx": ("onnx", "export", "export"),
    "safetensors": ("safetensors", "export", ".safetensors checkpoints"),
    "scipy": ("scipy", "files", "MATLAB files"),
    "sklearn": ("scikit-learn", "train", "the SVM beside a trained network"),
    "h5py": ("h5py", "files", "HDF5, NetCDF and MATLAB 7.3 files"),
    "rasterio": ("rasterio", "files", "GeoTIFF"),
    "pyogrio": ("pyogrio", "files", "GeoPackages and shapefiles"),
    "pyproj": ("pyproj", "geo", "swath georef"),
    "shapely": ("shapely", "geo", "objects on maps, and swath mosaic"),
    "pyulog": ("pyulog", "autopilot", "PX4 logs"),
    "pymavlink": ("pymavlink", "autopilot", "ArduPilot and MAVLink logs"),
    "distributed": ("distributed", "cluster", "swath batch"),
    "PIL": ("pillow", "files", "pictures"),
    "cv2": ("opencv-python-headless", "detect", "a detector's pictures and label maps"),
    "pypylon": ("pypylon", "pylon", "Basler and Resonon cameras"),
    "tensorly": ("tensorly", "demo", "the demo's data"),
}
_LIBRARIES = (MAINLINE, RTX, "pycuda", "onnxruntime", "openvino")
_RUNTIMES = ("onnxruntime", "onnxruntime-gpu", "onnxruntime-openvino", "onnxruntime-directml")


@dataclass(frozen=True)
class Finding:
    group: str
    name: str
    status: str
    """`ok`; `missing`, which matters only if it is wanted; or `broken`, which needs mending."""
    detail: str
    fix: str | None = None


def diagnose() -> list[Finding]:
    system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    on_gpu = not isinstance(gpu.find_gpu(), str)
    # A library is imported here only once it has started in a process of its own.
    with ThreadPoolExecutor() as pool:
        verdicts = pool.map(lambda name: try_start(name, on_gpu), _LIBRARIES)
        started = dict(zip(_LIBRARIES, verdicts, strict=True))
    return [
        Finding("system", "swath", "ok", f"{_version('swath')}, {system}"),
        *_backends(started),
        *_native(),
        *_gpu(started),
        _aravis(),
        *_packages(),
    ]


def _version(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def _aravis() -> Finding:
    try:
        load_aravis()
    except SwathError as error:
        return Finding("cameras", "aravis", "missing", error.cause, error.fix)
    return Finding("cameras", "aravis", "ok", "loads")


def _found(group: str, name: str, found: object, absent: str, fix: str) -> Finding:
    if found:
        return Finding(group, name, "ok", str(found))
    return Finding(group, name, "missing", absent, fix)


def _backends(started: dict[str, StartupResult]) -> Iterator[Finding]:
    verdicts = {each.name: backend_verdict(each, started) for each in OFFERED}
    some = any(verdict.status == "ok" for verdict in verdicts.values())
    for name, (status, detail, fix) in verdicts.items():
        yield Finding("backends", name, status if some else "broken", detail, fix)
    installed = [name for name in _RUNTIMES if _version(name)]
    if len(installed) > 1:
        cause = f"{' and '.join(installed)} are both installed, and overwrite each other's files"
        fix = f"Run: pip uninstall {' '.join(installed)}, then pip install {installed[-1]}"
        yield Finding("backends", "onnxruntime packages", "broken", cause, fix)


def _native() -> Iterator[Finding]:
    fix = "Install g++, then install Swath again."
    for name, kernels in ("ingest", native_kernels()), ("engine", instruction_sets()):
        yield _found("native libraries", name, ", ".join(kernels), "was not compiled", fix)


def _gpu(started: dict[str, StartupResult]) -> Iterator[Finding]:
    device = gpu.find_gpu()
    if isinstance(device, str):
        yield Finding("GPU", "device", "missing", device, gpu.fix_for(device))
    else:
        yield Finding("GPU", "device", "ok", str(device))
    for name in MAINLINE, RTX, "pycuda":
        yield Finding("GPU", name, *started[name])
    yield _found("GPU", "nvcc", toolchain.find_nvcc(), "was not found", plugins.NVCC_FIX)
    yield _found("GPU", "NvInfer.h", toolchain.find_headers(), "was not found", plugins.HEADERS_FIX)
    yield _found("GPU", "kernels", plugins.find_kernels(), "are not compiled", "Run: swath plugins")
    yield _found(
        "GPU", "plugins", plugins.find_plugins(), "are not compiled", plugins.plugins_fix()
    )


def _packages() -> Iterator[Finding]:
    for module, (distribution, extra, use) in _OPTIONAL.items():
        found = importlib.util.find_spec(module) and (_version(distribution) or "installed")
        fix = f"In the Swath checkout, run: pip install '.[{extra}]'"
        yield _found("optional packages", distribution, found, f"needed for {use}", fix)
