"""The selftest's kernels: native ingest and the CUDA operators, each against NumPy."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from ...cpp_ext.gpu import cases
from ...cpp_ext.gpu import device as gpu
from ...cpp_ext.gpu.ingest import CudaIngest, ingest_call
from ...cpp_ext.gpu.kernels import Array, Call, Kernels
from ...cpp_ext.gpu.plugins import find_kernels
from ...cpp_ext.gpu.reference import ERROR_BUDGET, expected, relative_error
from ...cpp_ext.ingest.native import NativeIngest, native_kernels
from ...cpp_ext.ingest.plan import Counts, Ingest, IngestPlan
from ...cpp_ext.ingest.reference import NumpyIngest
from .checks import Check, Outcome, Trial, skipped

GROUP = "CUDA kernels"
_REPEATS = 50
_COPY_BYTES = 128 << 20  # with its target, more than a GPU's cache holds
_COPY_REPEATS = 10
IngestCase = Callable[[], tuple[IngestPlan, Array]]


def kernel_trials() -> Iterator[Trial]:
    if not native_kernels():
        yield skipped("CPU kernels", "ingest", "the install had no C++ compiler")
    for kernel in native_kernels():
        for name, scene in cases.AWKWARD_INGEST.items():
            if "fp16" not in name:
                native = partial(NativeIngest, kernel=kernel)
                yield Trial("CPU kernels", f"{name} ({kernel})", partial(_ingest, scene, native))
    if isinstance(device := gpu.find_gpu(), str):
        yield skipped(GROUP, "all", device)
    elif library := find_kernels():
        yield from CudaTrials(library)
    else:
        yield skipped(GROUP, "all", "they are not compiled. Run: swath plugins")


class CudaTrials:
    """Every case of every CUDA operator in each type and layout. The typical cases are timed."""

    def __init__(self, library: Path, guarded: bool = True) -> None:
        # Loaded by the first trial, so that a broken library fails checks and not the caller.
        self._kernels = functools.cache(partial(Kernels, library, guarded))
        self._bandwidth = functools.cache(
            lambda: self._kernels().copy_bandwidth(_COPY_BYTES, _COPY_REPEATS)
        )
        self._wanted: dict[tuple[object, ...], Array] = {}

    def __iter__(self) -> Iterator[Trial]:
        yield from self.awkward()
        yield Trial(GROUP, "copy bandwidth", self._copy)
        yield from self._trials(cases.TYPICAL, cases.TYPICAL_INGEST, timed=True)

    def awkward(self) -> Iterator[Trial]:
        """Yield the small cases alone."""
        return self._trials(cases.AWKWARD, cases.AWKWARD_INGEST, timed=False)

    def _trials(
        self, operators: Mapping[str, cases.Case], scenes: Mapping[str, IngestCase], timed: bool
    ) -> Iterator[Trial]:
        for name, case in operators.items():
            for form in cases.forms_of(case):
                yield Trial(GROUP, f"{name} ({form})", partial(self._operator, case, form, timed))
        for name, scene in scenes.items():
            yield Trial(GROUP, name, partial(self._ingest, scene, timed))

    def _copy(self) -> Outcome:
        rate = self._bandwidth() / 1e9
        return True, f"{rate:.1f} GB/s, read and written", {"gigabytes_per_second": rate}

    def _operator(self, case: cases.Case, form: str, timed: bool) -> Outcome:
        call = cases.in_form(case, form)
        result = self._kernels().run(call)
        # NumPy's answer is slow to get, and serves the next forms, which differ only in layout.
        key = case, *cases.sides(form)[0]
        if key not in self._wanted:
            self._wanted = {key: expected(call)}
        error = relative_error(result, self._wanted[key])
        budget = ERROR_BUDGET[call.dtype]
        figures = {"error": error} if math.isfinite(error) else {}
        outcome = error <= budget, f"error {error:.1e} (at most {budget:.0e})", figures
        return self._with_time(outcome, call, result) if timed else outcome

    def _ingest(self, scene: IngestCase, timed: bool) -> Outcome:
        outcome = _ingest(scene, partial(CudaIngest, kernels=self._kernels()))
        if not timed:
            return outcome
        call = ingest_call(*scene())
        return self._with_time(outcome, call, self._kernels().run(call))

    def _with_time(self, outcome: Outcome, call: Call, result: Array) -> Outcome:
        """Add a timing. Its rate counts each input and the result once, the minimum traffic."""
        passed, detail, figures = outcome
        seconds = self._kernels().seconds(call, _REPEATS)
        size = sum(array.nbytes for array in (*call.inputs, result))
        share = size / seconds / self._bandwidth()
        timing = {
            "milliseconds": 1000 * seconds,
            "bytes": size,
            "gigabytes_per_second": size / seconds / 1e9,
            "share_of_copy_bandwidth": share,
        }
        detail += f", {1000 * seconds:.3f} ms, {share:.0%} of the copy bandwidth"
        return passed, detail, figures | timing


@functools.cache
def _cuda_trials_by_name(library: Path) -> dict[str, Trial]:
    return {trial.name: trial for trial in CudaTrials(library)}


def check_cuda_case(library: Path, name: str) -> Check:
    """Run one of `CudaTrials`. Its name, unlike the trial, can be sent to a child process."""
    return _cuda_trials_by_name(library)[name].check()


def ingested(ingest: Ingest, raw: Array) -> tuple[Counts, Array, Array]:
    """Ingest `raw`. Return the counts, which pixels are valid, and the values of those."""
    plan = ingest.plan
    encoded = np.zeros((len(raw), plan.samples, plan.bands), plan.encoding.dtype)
    valid = np.zeros(encoded.shape[:2], bool)
    return ingest(raw, encoded, valid), valid, encoded[valid]


def _ingest(scene: IngestCase, open_kernel: Callable[[IngestPlan], Ingest]) -> Outcome:
    plan, raw = scene()
    counts, valid, values = ingested(open_kernel(plan), raw)
    wanted_counts, wanted_valid, wanted = ingested(NumpyIngest(plan), raw)
    # NumPy sums the bands in another order, which can tip a rounding or a drift limit.
    if not np.array_equal(valid, wanted_valid) or not np.allclose(counts, wanted_counts, 1e-3):
        return False, f"flagged {counts}; NumPy flagged {wanted_counts}", {}
    error = float(np.abs(values.astype(float) - wanted).max(initial=0))
    budget = {1: 1, 2: 0.25, 4: 1e-3}[values.itemsize]  # the values lie within ±512
    return error <= budget, f"largest difference {error:.2g} (at most {budget:g})", {}
