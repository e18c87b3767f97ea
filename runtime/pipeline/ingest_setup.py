"""Opens the ingest that turns a camera's raw lines into a model's input."""

from __future__ import annotations

import logging

import numpy as np

from ...cpp_ext.ingest.native import open_ingest
from ...cpp_ext.ingest.plan import Ingest, IngestPlan
from ...formats.cubes.no_data import no_data_value
from ...formats.model.encoding import Encoding
from ...formats.model.folder import Model
from ...formats.sensor.profile import SensorProfile
from ..inference.gpu_ingest import prefer_gpu
from ..inference.segmenter import Segmenter
from ..light.correcting import CorrectingIngest
from ..planning.camera import Camera

log = logging.getLogger(__name__)

DRIFT_MARGIN = 0.1  # of a band's calibrated range, on each side


def plan_ingest(
    model: Model, encoding: Encoding, camera: Camera, profile: SensorProfile | None
) -> IngestPlan:
    low, high = np.full(model.bands, -np.inf), np.full(model.bands, np.inf)
    if model.calibrated_range:
        low, high = np.clip(model.calibrated_range, *encoding.clip)
        low, high = low - DRIFT_MARGIN * (high - low), high + DRIFT_MARGIN * (high - low)
    if profile is None:
        low[list(camera.bad_bands)], high[list(camera.bad_bands)] = -np.inf, np.inf
    full = None if camera.dtype.kind == "f" else np.iinfo(camera.dtype).max
    levels = profile.saturation if profile else None, camera.saturation
    # Looking for zeros slows a profile's kernel markedly, and raw counts have no padding.
    blank = camera.ignore_value
    blank = blank if profile else no_data_value(blank, camera.bands, camera.dtype)
    return IngestPlan(
        camera.samples,
        camera.dtype,
        encoding,
        low=low.astype(np.float32),
        high=high.astype(np.float32),
        # What normalises to zero, as the network's own padding is.
        fill=np.array(model.normalisation.mean or (0,) * model.bands, np.float32),
        profile=profile,
        ignore_value=blank,
        saturation=min(filter(None, levels), default=full),
        optional_bands=camera.bad_bands,
    )


def start_ingest(plan: IngestPlan, segmenter: Segmenter | None = None) -> Ingest:
    """Open the ingest. Given the `segmenter` that it feeds, it may run on that one's GPU."""
    ingest: Ingest = open_ingest(plan)
    if segmenter:
        try:
            ingest = prefer_gpu(ingest, segmenter)
        except BaseException:
            segmenter.close()
            raise
    _warn_if_slow(ingest)
    return ingest


def start_correcting_ingest(plan: IngestPlan, dark: float) -> CorrectingIngest:
    """Open an ingest that can take a change of light out. It runs on the CPU."""
    ingest = CorrectingIngest(open_ingest(plan), dark)
    _warn_if_slow(ingest)
    return ingest


def _warn_if_slow(ingest: Ingest) -> None:
    if ingest.name == "numpy":
        log.warning(
            "ingest runs in NumPy, several times slower than the native kernel; "
            "install a C++ compiler and reinstall Swath to build that"
        )
