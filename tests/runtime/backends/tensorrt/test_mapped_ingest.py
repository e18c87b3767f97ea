"""CUDA ingest through mapped memory, on a real GPU. It needs PyCUDA but no TensorRT."""

from contextlib import closing

import numpy as np
import pytest
from gpu_tools import need, needs_gpu

from swath.bench.selftest.kernels import ingested
from swath.cpp_ext.gpu import cases
from swath.cpp_ext.gpu.plugins import find_kernels
from swath.cpp_ext.ingest.native import open_ingest
from swath.runtime.backends.tensorrt.ingest import GpuIngest

SCENES = cases.AWKWARD_INGEST | cases.TYPICAL_INGEST


@needs_gpu
@pytest.mark.parametrize("name", [name for name in SCENES if "fp16" not in name])
def test_on_a_gpu(name):
    pytest.importorskip("pycuda")
    need(find_kernels(), "the compiled kernels")
    plan, lines = SCENES[name]()
    counts, wanted_valid, wanted = ingested(open_ingest(plan), lines)
    with closing(GpuIngest(plan, find_kernels())) as ingest:
        raw = ingest.zeros(lines.shape, lines.dtype)
        raw[:] = lines
        encoded = ingest.zeros((len(raw), plan.samples, plan.bands), plan.encoding.dtype)
        valid = ingest.zeros(encoded.shape[:2], np.dtype(bool))
        assert ingest(raw, encoded, valid) == counts
    assert np.array_equal(valid, wanted_valid) and np.array_equal(encoded[valid], wanted)
