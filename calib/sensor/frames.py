"""Reference frames: their means over time, and the detector's bad pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...formats.cubes.opening import Cube
from ...formats.progress import progress_bar
from .resampling import Doubles

Mask = NDArray[np.bool_]

OUTLIER_SIGMAS = 10
RESPONSE_RANGE = (0.5, 2.0)  # of the neighbours' response
DEAD_RESPONSE = 0.02  # of the band's; finds clusters too wide to have good neighbours
_NEIGHBOURS = 4  # on each side, along the slit
_LINES_FOR_NOISE = 8


@dataclass(frozen=True, eq=False)
class FrameStatistics:
    """Statistics over a cube's lines, each `[bands, samples]`."""

    cube: Cube
    mean: Doubles
    deviation: Doubles
    peak: Doubles
    missing: Mask
    """Never held a value."""
    lines: int
    quantum: float
    """The smallest difference that means anything."""


def average(cube: Cube, lines: range) -> FrameStatistics:
    count, total, squares, peak = np.zeros((4, cube.bands, cube.samples))
    with progress_bar(f"averaging {cube.path.name}", len(lines), "line") as bar:
        for index in lines:
            line = cube.read(index, index + 1)[0].astype(float)
            present = np.isfinite(line)
            if cube.ignore_value:
                present &= line != cube.ignore_value
            if cube.masked:
                present &= cube.read_mask(index, index + 1)
            line[~present] = 0
            count += present
            total += line
            squares += line * line
            np.maximum(peak, line, out=peak)
            bar.update()
    mean = total / np.maximum(count, 1)
    deviation = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean * mean, 0))
    quantum = 0.01 * float(np.abs(mean).mean()) if cube.dtype.kind == "f" else 1.0
    missing = count == 0
    return FrameStatistics(cube, mean, deviation, peak, missing, len(lines), quantum)


def bad_in_dark(dark: FrameStatistics) -> Mask:
    """Mark the pixels that are hot, cold or flicker."""
    excess = np.abs(dark.mean - _local_median(dark.mean))
    # The median absolute deviation, scaled to a standard deviation.
    spread = np.maximum(1.4826 * np.median(excess, axis=1, keepdims=True), dark.quantum)
    bad: Mask = dark.missing | (excess > OUTLIER_SIGMAS * spread)
    if dark.lines >= _LINES_FOR_NOISE:
        noise = np.maximum(np.median(dark.deviation, axis=1, keepdims=True), dark.quantum)
        bad |= dark.deviation > OUTLIER_SIGMAS * noise
    return bad


def bad_in_response(response: Doubles) -> Mask:
    """Mark the pixels that respond much less, or much more, than their neighbours."""
    local = _local_median(response)
    floor = np.maximum(DEAD_RESPONSE * np.median(response, axis=1, keepdims=True), 0)
    low, high = RESPONSE_RANGE
    bad: Mask = (response <= floor) | (response < low * local) | (response > high * local)
    return bad


def _local_median(frame: Doubles) -> Doubles:
    padded = np.pad(frame, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), mode="reflect")
    windows = sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
    return np.array([np.sort(band, axis=1)[:, _NEIGHBOURS] for band in windows])
