"""Time the fused ingest kernel against NumPy and against a plain copy of the same raw lines.

The lines are uint16, with dark and white correction, bad-pixel repair and resampling to 51 INT8
bands. Together they are larger than the processor's caches.

Example:
  python -m swath.bench.ingest --samples 1600 --bands 372
"""

import argparse
import statistics
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..calib.sensor.resampling import resampling_weights
from ..cpp_ext.ingest.native import NativeIngest, native_kernels
from ..cpp_ext.ingest.plan import Ingest, IngestPlan
from ..cpp_ext.ingest.reference import NumpyIngest
from ..formats.errors import SwathError
from ..formats.model.encoding import Encoding
from ..formats.sensor.profile import SensorProfile
from ..runtime.timing import interleaved_rates
from . import standalone
from .ratios import median_ratio

OUTPUT_BANDS = 51
BLOCK = 4  # lines a call, as in a run
BLOCKS = 16
BAD_SHARE = 0.001


def reference_plan(samples: int, bands: int) -> IngestPlan:
    """Plan an ingest that uses every camera band: the most work a profile asks for by default."""
    rng = np.random.default_rng(0)
    shape = (bands, samples)
    camera_nm, output_nm = np.linspace(395, 905, bands), np.linspace(400, 900, OUTPUT_BANDS)
    weights = resampling_weights(camera_nm, output_nm, np.ones(bands, bool), None, "the camera")
    gain = rng.uniform(3, 5, shape) * (rng.random(shape) > BAD_SHARE)
    parts = rng.uniform(90, 110, shape), gain, weights, np.zeros(OUTPUT_BANDS)
    dark, flat, mixing, zeros = (part.astype(np.float32) for part in parts)
    profile = SensorProfile(dark, flat, mixing, zeros)
    encoding = Encoding(np.dtype(np.uint8), (0, 16384), zeros + np.float32(255 / 16384), zeros)
    return IngestPlan(
        samples,
        np.dtype(np.uint16),
        encoding,
        low=zeros,
        high=zeros + 16000,
        fill=zeros,
        profile=profile,
        saturation=4095,
    )


def measure(samples: int = 1600, bands: int = 372, rounds: int = 9) -> dict[str, Any]:
    """Time each kernel and each peer, and return the medians over interleaved rounds."""
    kernels = native_kernels()
    if not kernels:
        raise SwathError("the native kernel", "was not built", "Install a compiler and reinstall.")
    plan = reference_plan(samples, bands)
    raw = np.random.default_rng(1).integers(4096, size=(BLOCKS, BLOCK, bands, samples), dtype="u2")
    encoded = np.zeros((BLOCK, samples, OUTPUT_BANDS), np.uint8)
    valid = np.zeros((BLOCK, samples), bool)

    def sweep(step: Callable[[NDArray[Any]], object]) -> float:
        for block in raw:
            step(block)
        return BLOCKS * BLOCK

    ingests: list[Ingest] = [NumpyIngest(plan), *(NativeIngest(plan, name) for name in kernels)]
    steps: dict[str, Callable[[NDArray[Any]], object]] = {
        each.name: partial(each, encoded=encoded, valid=valid) for each in ingests
    }
    steps["memcpy"] = partial(np.copyto, np.zeros_like(raw[0]))
    sweeps = {name: partial(sweep, step) for name, step in steps.items()}
    rates = interleaved_rates(sweeps, rounds, seconds=0.15)
    medians = {name: statistics.median(values) for name, values in rates.items()}
    return {
        "samples": samples,
        "bands": bands,
        "kernel": kernels[-1],
        "microseconds_per_line": {name: round(1e6 / rate, 1) for name, rate in medians.items()},
        "raw_gb_per_second": {n: round(r * raw[0, 0].nbytes / 1e9, 2) for n, r in medians.items()},
        "times_numpy": median_ratio(rates[kernels[-1]], rates["numpy"]),
        "share_of_memcpy": median_ratio(rates[kernels[-1]], rates["memcpy"]),
    }


def describe(result: dict[str, Any]) -> str:
    rows = [
        f"{name:<9} {time:8.1f} us a line {result['raw_gb_per_second'][name]:7.2f} GB/s"
        for name, time in result["microseconds_per_line"].items()
    ]
    speed = f"{result['times_numpy']:.1f}x NumPy, {result['share_of_memcpy']:.0%} of memcpy"
    return "\n".join([*rows, f"{result['kernel']}: {speed}"])


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--samples", type=int, default=1600)
    parser.add_argument("--bands", type=int, default=372)
    parser.add_argument("--rounds", type=int, default=9)


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, measure, describe))
