"""Ingest on the GPU, for those who ask for it. docs/gpu.md says why it is not the default."""

import os

import numpy as np

from ...cpp_ext.gpu.ingest import reads
from ...cpp_ext.gpu.plugins import find_kernels
from ...cpp_ext.ingest.plan import Ingest
from ...formats.errors import SwathError
from ..backends.tensorrt.ingest import GpuIngest
from ..backends.tensorrt.runner import EngineRunner
from .segmenter import GraphSegmenter, Segmenter

SETTING = "SWATH_INGEST"


def prefer_gpu(cpu: Ingest, segmenter: Segmenter) -> Ingest:
    """Return `cpu`, unless SWATH_INGEST is `cuda`: then open the kernel or raise SwathError."""
    asked = os.environ.get(SETTING) or "auto"
    if asked not in ("auto", "cpu", "cuda"):
        raise SwathError(SETTING, f"is {asked!r}", "Set it to auto, cpu or cuda.")
    return open_gpu_ingest(cpu, segmenter) if asked == "cuda" else cpu


def open_gpu_ingest(cpu: Ingest, segmenter: Segmenter) -> GpuIngest:
    """Open the CUDA kernel for `cpu`'s plan, checked against it. Closing `segmenter` frees it."""
    subject = "CUDA ingest"
    unset = f"Leave {SETTING} unset."
    if not (isinstance(segmenter, GraphSegmenter) and isinstance(segmenter.runner, EngineRunner)):
        raise SwathError(subject, "serves only a segmentation model on backend tensorrt", unset)
    if not reads(cpu.plan.dtype):
        raise SwathError(subject, f"does not read {cpu.plan.dtype} values", unset)
    if not (library := find_kernels()):
        raise SwathError(subject, "is not compiled", "Run: swath plugins")
    ingest = GpuIngest(cpu.plan, library)
    try:
        if not _agree(ingest, cpu):
            raise SwathError(subject, "does not give the CPU's result", "Run swath selftest.")
        segmenter.keep_input_in(ingest.zeros)
    except BaseException:
        ingest.close()
        raise
    segmenter.runner.adopt(ingest)
    return ingest


def _agree(ours: GpuIngest, cpu: Ingest) -> bool:
    """Compare both on a line of values of every size, which also loads the kernel before flight."""
    plan = cpu.plan
    raw = ours.zeros((1, plan.raw_bands, plan.samples), plan.dtype)
    top = 2.0**16 if plan.dtype.kind == "f" else np.iinfo(plan.dtype).max
    raw[:] = top ** np.random.default_rng(0).uniform(-0.3, 1, raw.shape)
    encoded = ours.zeros((2, plan.samples, plan.bands), plan.encoding.dtype)
    valid = ours.zeros((2, plan.samples), np.dtype(bool))
    ours(raw, encoded[:1], valid[:1])
    cpu(raw, encoded[1:], valid[1:])
    # The NumPy kernel sums in another order, which can tip a rounding.
    tolerance = 1e-2 if encoded.dtype.kind == "f" else 1
    found, wanted = encoded[:, valid[1]].astype(float)
    return np.array_equal(*valid) and np.allclose(found, wanted, rtol=1e-3, atol=tolerance)
