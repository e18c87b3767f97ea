"""A camera's table of view angles: where each of its samples looks."""

import contextlib
import logging
from pathlib import Path

import numpy as np

from ..errors import SwathError
from ..text.table import NoColumnError, Role, Table, read_table
from ..text.values import Values, table_values
from .log import DEGREES

log = logging.getLogger(__name__)

_MIN_SPAN = 2.0  # degrees: a table that spans less, and names no unit, is in radians
_MAX_COLUMNS = 8
_FIX = "Give a row for each sample: an optional number, the angle across, and optionally along."


def read_view_angles(path: Path, samples: int) -> Values:
    """Read `[2, samples]` degrees: across the track to starboard, and along it forwards."""
    table = _table(path)
    columns = table_values(table)
    keys = [key for key in columns if not np.isnan(columns[key]).all()]
    if len(keys) > 1 and keys[0] != "across" and (np.diff(columns[keys[0]]) == 1).all():
        keys.pop(0)
    if len(table.line_numbers) != samples or not 0 < len(keys) < 3:
        cause = f"has {len(table.line_numbers)} rows of {len(keys)} angles, for {samples} samples"
        raise SwathError(path, cause, _FIX)
    angles = np.zeros((2, samples))
    angles[: len(keys)] = [columns[key] for key in keys]
    if not any(table.columns[key].factor for key in keys) and np.ptp(angles[0]) < _MIN_SPAN:
        log.warning("%s: its angles are taken as radians; if not, head them angle (deg)", path)
        angles = np.degrees(angles)
    steps = np.diff(angles[0])
    if not (np.abs(angles) < 75).all() or not ((steps > 0).all() or (steps < 0).all()):
        cause = "has angles that are blank, past 75 degrees, or not in order across the track"
        raise SwathError(path, cause, _FIX)
    return angles


def _table(path: Path) -> Table:
    """Read the columns headed across and along if there are such, else all."""
    roles = {
        way: Role((way, f"{way}track", f"{way}trackangle"), DEGREES) for way in ("across", "along")
    }
    for wanted in (roles, {"across": roles["across"]}):
        with contextlib.suppress(NoColumnError):
            return read_table(path, wanted, {})
    role = Role((), DEGREES)
    try:
        width = min(read_table(path, {"1": role}, {"1": "1"}).width, _MAX_COLUMNS)
    except NoColumnError:
        raise SwathError(path, "has no rows of numbers", _FIX) from None
    names = {f"column {place}": str(place) for place in range(1, width + 1)}
    return read_table(path, dict.fromkeys(names, role), names)
