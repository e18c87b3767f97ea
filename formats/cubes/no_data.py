"""Which pixels of a cube hold no measurement, whether or not its file says so."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .cube import Cube
from .views import BlankedCube

log = logging.getLogger(__name__)

_PROBE_LINES = 5
_MIN_PADDING = 0.02  # of the pixels looked at, for a value that could also be a measurement
_USUAL_FILLS = (255, 999, 9999, 15000, 32767, 65535, 99999)
_NEVER_MEASURED = -999  # and below


def no_data_value(declared: float | None, bands: int, dtype: np.dtype[Any]) -> float | None:
    """Return `declared`, or else 0 unless the cube is a picture, which can be black."""
    picture = bands < 3 or (bands <= 4 and dtype == np.uint8)
    return declared if declared is not None or picture else 0


def with_no_data(cube: Cube, given: float | None = None) -> Cube:
    """Return `cube` with its mask, dark lines and padding all marked by one ignore value.

    `given` replaces the file's ignore value and the search for padding; NaN means none.
    """
    if given is not None:
        if given == given and not _holds(cube.dtype, given):
            log.warning("%s: holds %s, in which %g cannot occur", cube.path, cube.dtype, given)
        cube.ignore_value = given
    fill = _padding(cube) if given is None else None
    blank = no_data_value(cube.ignore_value, cube.bands, cube.dtype)
    if fill == 0 and cube.ignore_value is None and blank == 0:
        log.info("%s: pixels that are 0 in every band are no data", cube.path)
        cube.ignore_value = 0
    elif fill is not None:
        message = (
            "%s: taking pixels that are %g in every band as no data, though it does not say so"
        )
        log.warning(message, cube.path, fill)
    if cube.dark_start is not None:
        message = "%s: lines from %d on are dark frames (autodarkstartline), and count as no data"
        log.info(message, cube.path, cube.dark_start)
    if fill is not None and fill <= _NEVER_MEASURED and cube.ignore_value is None:
        blank = cube.ignore_value = fill  # which then counts in a single band too
    fill = None if fill == blank else fill
    if fill is None and not cube.masked and cube.dark_start is None:
        return cube
    if blank is None or not _holds(cube.dtype, blank):
        blank = np.nan if cube.dtype.kind == "f" else 0
    return BlankedCube(cube, blank, fill)


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "f":
        return not abs(value) > float(np.finfo(dtype).max)
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value)


def _padding(cube: Cube) -> float | None:
    """Find an undeclared value that fills every band of edge pixels, and that the rest lack."""
    spectral = no_data_value(None, cube.bands, cube.dtype) is not None
    if cube.bands < 3 or not (spectral or cube.map_info):
        return None
    pixels = _probe(cube)
    flat = (pixels == pixels[..., :1]).all(axis=2)
    rest = pixels[~flat]
    with np.errstate(over="ignore"):
        rest = rest[np.isfinite(rest) & (rest != cube.ignore_value)]
    if not rest.size:
        return None  # a grey picture, or an even target
    first = pixels[..., 0]
    corners = first[[0, 0, -1, -1], [0, -1, 0, -1]][flat[[0, 0, -1, -1], [0, -1, 0, -1]]]
    for value in np.unique(first[flat]):
        with np.errstate(over="ignore"):
            if value == cube.ignore_value or not np.isfinite(value):
                continue
        if value <= min(_NEVER_MEASURED, rest.min()):
            return float(value)
        if value not in corners or (flat & (first == value)).mean() < _MIN_PADDING:
            continue
        usual = value in _USUAL_FILLS or value < 0 or value > 1e9
        if value == 0 or (usual and not rest.min() < value < rest.max()):
            return float(value)
        message = "%s: pixels in a corner are %g in every band. If that is padding, give --no-data "
        log.warning(message + "to swath run, or the header a data ignore value", cube.path, value)
    return 0 if spectral and cube.ignore_value != 0 and (first[flat] == 0).any() else None


def _probe(cube: Cube) -> NDArray[Any]:
    """Read `[lines, samples, bands]` of the scene's first and last line and a few between."""
    lines = np.unique(np.linspace(0, (cube.dark_start or cube.lines) - 1, _PROBE_LINES).astype(int))
    pixels = np.concatenate([cube.read(line, line + 1) for line in lines]).transpose(0, 2, 1)
    if cube.masked:
        valid = np.concatenate([cube.read_mask(line, line + 1) for line in lines])
        return np.where(valid[..., None], pixels, np.nan)
    return pixels
