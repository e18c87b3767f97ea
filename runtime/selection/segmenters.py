"""Opens the segmenter that a MODEL and the user's choices call for."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ..backends import Choice, choose
from ..detection.band.flight import open_band
from ..detection.windows import open_windows
from ..inference.continuous import Strips
from ..inference.segmenter import Classes, Segmenter
from ..inference.tiles import BlendedTiles, Tiles
from .flight_shape import FlightShape, check_shape

log = logging.getLogger(__name__)


def mode_for(
    model: Model, mode: str | None, strip: int | None, overlap: int, latency: int | None = None
) -> str | None:
    """The mode that was asked for, or that the other options imply."""
    if mode == "continuous" and (reason := model.parity.get("keeps_to_tiles")):
        log.warning("%s: running in tiles, not continuously: %s", model.folder, reason)
        return "tiles"
    if model.detector:  # Windows answer sooner.
        return mode or (None if latency is None else "tiles")
    return mode or ("tiles" if overlap else "continuous" if strip else None)


def open_segmenter(
    model: Model,
    samples: int,
    *,
    mode: str | None = None,
    backend: str = "auto",
    precision: str | None = None,
    strip: int | None = None,
    overlap: int = 0,
    threads: int | None = None,
    live: bool = False,
    rated: bool = False,
    latency: int | None = None,
) -> Segmenter:
    """On the first backend that is installed, unchecked. `FlightShape` explains the options."""
    choice = choose(model, backend, mode_for(model, mode, strip, overlap, latency), precision)
    shape = FlightShape(samples, strip, overlap, threads, live, rated, latency)
    return open_flight(model, choice, shape)


def open_flight(model: Model, choice: Choice, shape: FlightShape) -> Segmenter:
    """As `segmenter_for`, but raises SwathError if a line would wait longer than is allowed."""
    segmenter, latency = segmenter_for(model, choice, shape), shape.latency
    if latency is not None and segmenter.lookahead > latency:
        segmenter.close()
        raise _too_late(model, segmenter, latency)
    return segmenter


def _too_late(model: Model, segmenter: Segmenter, latency: int) -> SwathError:
    cause = (
        f"in mode {segmenter.mode}, with a strip of {segmenter.strip}, a line waits for up to "
        f"{segmenter.lookahead} more, and --latency allows {latency}"
    )
    fixes, geometry = ["Allow more"], model.continuous
    if geometry and not model.detector:
        if geometry.delay + geometry.multiple - 1 <= latency:
            fixes.append("use --mode continuous without --strip")
        elif model.tile - 1 <= latency:
            fixes.append("use --mode tiles")
        elif geometry.gate_window:
            fixes.append("shorten the gates' window with swath shrink --look-ahead")
    return SwathError(model.folder, cause, ", or ".join(fixes) + ".")


def segmenter_for(model: Model, choice: Choice, shape: FlightShape) -> Segmenter:
    check_shape(model, choice.graph, shape)
    samples, overlap, threads = shape.samples, shape.overlap, shape.threads
    if model.detector:
        opener = open_band if choice.graph.mode == "continuous" else open_windows
        return opener(model, choice, samples, overlap, threads)
    if choice.graph.mode == "continuous" and model.continuous:
        strip = shape.strip_for(model)
        return Strips(model, model.continuous, choice, samples, threads, strip, shape.output)
    if overlap:
        return BlendedTiles(model, choice, samples, threads, overlap, shape.output)
    return Tiles(model, choice, samples, threads, output=shape.output)


def segment_image(segmenter: Segmenter, image: NDArray[Any]) -> Classes:
    """Network outputs k for a whole `[lines, samples, bands]` image of stored values."""
    strips = (image[top : top + segmenter.strip] for top in range(0, len(image), segmenter.strip))
    rows = [segmenter.push(segmenter.encoding.apply(strip)).copy() for strip in strips]
    return np.concatenate([*rows, segmenter.finish()])
