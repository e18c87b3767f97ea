"""The text file that HySpex NAV writes for a cube: a row for each line, with no heading."""

from pathlib import Path

import numpy as np

from ...errors import SwathError
from ...text.values import Values
from ..clocks import WEEK
from ..log import numbered_columns
from ..trajectory import ELLIPSOID, Trajectory, make_series, unwrap_week

_COLUMNS = ("line", "lon", "lat", "alt", "roll", "pitch", "yaw", "time")


def is_hyspex(rows: list[list[float]]) -> bool:
    """Recognise the format by its first `rows`: no other counts lines in column 1."""
    if len(rows) < 2 or any(len(row) != len(_COLUMNS) for row in rows):
        return False
    numbers = np.array(rows)[:, 0]
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def read_hyspex(path: Path) -> Trajectory:
    columns = numbered_columns(path, _COLUMNS)
    del columns["line"]
    series = make_series(path, (unwrap_week(columns.pop("time")), columns))
    return Trajectory("HySpex", series, ELLIPSOID, period=WEEK)


def hyspex_line_times(path: Path) -> Values:
    columns = numbered_columns(path, _COLUMNS)
    if len(skips := np.flatnonzero(np.diff(columns["line"]) != 1)):
        cause = f"does not count its lines one by one after {columns['line'][skips[0]]:g}"
        raise SwathError(path, cause, "Export it again.")
    return unwrap_week(columns["time"])
