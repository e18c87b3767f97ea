"""Resonon's .lcf, and the .times that goes with it."""

import logging
from pathlib import Path

import numpy as np

from ...text.values import Values
from ..clocks import DATED, WEEK, gps_to_unix
from ..log import numbered_columns, read_line_times
from ..trajectory import ANGLES, Trajectory, make_series, unwrap_week

log = logging.getLogger(__name__)

_COLUMNS = ("time", "roll", "pitch", "yaw", "lon", "lat", "alt")


def _read(path: Path) -> tuple[Values, dict[str, Values]]:
    columns = numbered_columns(path, _COLUMNS)
    times = columns.pop("time")
    return gps_to_unix(times) if np.nanmax(times) > DATED else unwrap_week(times), columns


def read_lcf(path: Path) -> Trajectory:
    times, columns = _read(path)
    columns |= {key: np.degrees(columns[key]) for key in ANGLES}
    columns["roll"] = -columns["roll"]
    log.warning(
        "%s: roll is taken as positive with the right wing up, as the format is described. "
        "Readers differ: if straight edges come out wavy, add --negate roll",
        path,
    )
    period = None if np.nanmax(times) > DATED else WEEK
    # The format's description says above the ellipsoid, but real logs hold heights above the sea.
    return Trajectory("Resonon .lcf", make_series(path, (times, columns)), period=period)


def resonon_line_times(path: Path, lcf: Path) -> Values:
    """Read line times, which count from the camera's start: the first is the log's first row."""
    times = read_line_times(path)
    return np.asarray(times - np.nanmin(times) + np.nanmin(_read(lcf)[0]))
