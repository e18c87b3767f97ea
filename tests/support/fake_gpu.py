"""Puts the strict stand-ins in doubles/ in the place of TensorRT, PyCUDA and an Orin."""

import contextlib
import gc
import importlib
import os
import shutil
import sys
from pathlib import Path

from choosing import choices_for

from swath.cpp_ext.gpu import device as gpu
from swath.cpp_ext.gpu import host_memory

DOUBLES = Path(__file__).with_name("doubles")
ORIN = gpu.Gpu("Orin", 87, 8, 8 << 30, shared_memory=True)
_MODULES = ("tensorrt", "pycuda", "pycuda.driver")


@contextlib.contextmanager
def fake_gpu(monkeypatch, cache, **device):
    """Yields the stand-in for pycuda.driver. Fails if memory leaked or a context was misused."""
    monkeypatch.syspath_prepend(DOUBLES)
    monkeypatch.setenv("PYTHONPATH", f"{DOUBLES}{os.pathsep}{DOUBLES.parent}")
    monkeypatch.setenv("SWATH_CACHE", str(cache))
    monkeypatch.setattr(gpu, "find_gpu", lambda: ORIN._replace(**device))
    for name in _MODULES:
        monkeypatch.delitem(sys.modules, name, raising=False)
    cuda = importlib.import_module("pycuda.driver")
    monkeypatch.setattr(host_memory, "lock", cuda._lock)
    monkeypatch.setattr(host_memory, "unlock", cuda._unlock)
    try:
        yield cuda
    finally:
        for name in _MODULES:
            sys.modules.pop(name, None)
    gc.collect(1)
    left = cuda._misuse, list(cuda._memory), [*cuda._pinned, *cuda._registered], cuda._depth()
    assert not any(left), left


def own_copy(model, folder):
    """Engines are written into a MODEL folder, and the fixtures' are shared."""
    return Path(shutil.copytree(model, folder / "model"))


def tensorrt_graph(model, mode, precision=None):
    """The graph that the TensorRT backend runs; with no precision, the fastest."""
    return choices_for(model, "tensorrt", mode, precision)[0].graph
