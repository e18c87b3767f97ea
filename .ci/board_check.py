"""Checks a Jetson install from inside it. The stand-in driver must be on the library path."""

import importlib.metadata
import platform

import numpy as np
import pycuda.driver as cuda
import tensorrt

from swath.cpp_ext.loader import load_library

NON_BLOCKING = 1  # CU_STREAM_NON_BLOCKING, which PyCUDA does not name

installed = {each.name for each in importlib.metadata.distributions()}
assert "UNKNOWN" not in installed
extras = importlib.metadata.metadata("swath").get_all("Provides-Extra")
assert {"tensorrt", "onnxruntime-gpu"} <= set(extras)
assert all(map(load_library, ("boxes", "engine", "ingest")))

# PyCUDA makes page-locked arrays through NumPy's C interface, which is where versions clash.
cuda.init()
context = cuda.Device(0).retain_primary_context()
context.push()
sent, received = (cuda.pagelocked_zeros((3, 5), np.float32) for _ in range(2))
sent.flat = range(1, 16)
on_device = cuda.mem_alloc(sent.nbytes)
stream = cuda.Stream(NON_BLOCKING)
cuda.memcpy_htod_async(on_device, sent, stream)
cuda.memcpy_dtoh_async(received, on_device, stream)
stream.synchronize()
assert received.ravel().tolist() == list(range(1, 16))
del sent, received, on_device, stream
context.pop()

print(
    f"PyCUDA for CUDA {'.'.join(map(str, cuda.get_version()[:2]))} works on {platform.machine()},"
    f" with Python {platform.python_version()} and NumPy {np.__version__},"
    f" and sees the system's TensorRT {tensorrt.__version__}"
)
