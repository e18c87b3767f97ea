"""The selftest's comparison of ingest on the CPU and on the GPU, each feeding the same engine."""

import statistics
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import numpy as np

from ...cpp_ext.buffers import Zeros, aligned_zeros
from ...cpp_ext.gpu.plugins import find_kernels
from ...cpp_ext.ingest.native import open_ingest
from ...cpp_ext.ingest.plan import Ingest
from ...formats.model.folder import Model
from ...formats.normalisation import Floats
from ...formats.sensor.profile import SensorProfile
from ...runtime import backends
from ...runtime.backends.catalogue import TENSORRT
from ...runtime.inference.gpu_ingest import SETTING, open_gpu_ingest
from ...runtime.inference.segmenter import Segmenter
from ...runtime.isolation import Child, ChildError
from ...runtime.pipeline.ingest_setup import plan_ingest
from ...runtime.planning.camera import Camera
from ...runtime.planning.checks.checker import BUILD_TIMEOUT
from ...runtime.planning.plan import open_segmenter
from ...runtime.timing import interleaved_rates
from .checks import Outcome, Trial, skipped

_GROUP = "ingest on the GPU"
_BINNED = 7  # camera bands to each of the model's, about as 372 are to 51
_LINES_A_CALL = 4  # as a run hands over a wide camera's lines
_ROUNDS, _ROUND_SECONDS = 5, 0.2


def ingest_trials(model: Model, scene: Floats, child: Child) -> Iterator[Trial]:
    """Yield the trials of GPU ingest on `scene`, `[lines, samples, bands]` of stored values."""
    try:
        reason = child.call(backends.unusable, TENSORRT.name)
    except ChildError as error:
        reason = f"TensorRT {error}"
    if not reason and not find_kernels():
        reason = "the kernel is not compiled. Run: swath plugins"
    if not reason and model.detector:
        reason = "a detector's ingest runs on the CPU"
    if reason:
        yield skipped(_GROUP, "all", reason)
        return
    for binned in 1, _BINNED:
        name = f"{binned * model.bands} bands to {model.bands}"
        yield Trial(
            _GROUP,
            name,
            partial(child.call, _compare_forms, model, scene, binned, timeout=BUILD_TIMEOUT),
        )


def _compare_forms(model: Model, scene: Floats, binned: int) -> Outcome:
    samples = scene.shape[1]
    # Counts that span the scene's values, and a profile that turns them back.
    unit = max(float(scene.max()), 1e-6) / 60000
    raw = (scene.clip(0) / unit).astype(np.uint16).swapaxes(1, 2).repeat(binned, axis=1)
    weights = np.eye(model.bands, dtype=np.float32).repeat(binned, axis=1) / np.float32(binned)
    dark = np.zeros(raw.shape[1:], np.float32)
    gain = np.full(raw.shape[1:], unit, np.float32)
    profile = SensorProfile(dark, gain, weights, np.zeros(model.bands, np.float32))
    camera = Camera("the selftest", samples, raw.shape[1], raw.dtype)
    opening = partial(open_segmenter, model, samples, backend=TENSORRT.name)
    with closing(opening()) as first, closing(opening()) as second:
        cpu = open_ingest(plan_ingest(model, first.encoding, camera, profile))
        cuda = open_gpu_ingest(cpu, second)
        forms = {
            "cpu": _Form(cpu, first, aligned_zeros, raw),
            "cuda": _Form(cuda, second, cuda.zeros, raw),
        }
        rates = interleaved_rates(forms, _ROUNDS, _ROUND_SECONDS)
    gap = float(np.abs(forms["cpu"].encoded.astype(float) - forms["cuda"].encoded).max())
    ours, plain = (statistics.median(rates[name]) for name in ("cuda", "cpu"))
    detail = f"{ours:.0f} lines/s with ingest on the GPU, {plain:.0f} on the CPU"
    detail += f" ({SETTING}={'cuda' if ours > plain else 'cpu'} is the faster here)"
    figures = {"lines_per_second": ours, "cpu_ingest_lines_per_second": plain}
    budget = 1e-2 if forms["cpu"].encoded.dtype.kind == "f" else 1
    return gap <= budget, f"largest difference {gap:.2g}; {detail}", figures


class _Form:
    """Takes one strip from raw lines to classes."""

    def __init__(self, ingest: Ingest, segmenter: Segmenter, zeros: Zeros, raw: Floats) -> None:
        plan, lines = ingest.plan, segmenter.strip
        self._ingest, self._segmenter = ingest, segmenter
        self._raw = zeros((lines, *raw.shape[1:]), raw.dtype)
        self._raw[:] = raw[np.arange(lines) % len(raw)]
        self.encoded = zeros((lines, plan.samples, plan.bands), plan.encoding.dtype)
        self._valid = zeros((lines, plan.samples), np.dtype(bool))

    def __call__(self) -> float:
        for first in range(0, len(self._raw), _LINES_A_CALL):
            rows = slice(first, first + _LINES_A_CALL)
            self._ingest(self._raw[rows], self.encoded[rows], self._valid[rows])
        self._segmenter.push(self.encoded)
        return len(self._raw)
