"""Headwall's imu_gps.txt and frameIndex_N.txt.

Both are stamped by the camera's computer, in a unit that they do not name. The log also has the
GPS's date and time on each row, which gives that unit and puts both files on UTC.
"""

import contextlib
import logging
import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...errors import SwathError
from ...text.table import NoColumnError, Role, read_table
from ...text.values import Values, parse_moment, table_values
from ..attitude import courses, crab, fit_radians
from ..clocks import DATED, SET_CLOCK, across_turn, unwrap_turn
from ..datums import named_datum
from ..log import ROLES, read_line_times, read_log
from ..trajectory import ANGLES, Series, Trajectory

log = logging.getLogger(__name__)

_STAMPS = "Timestamp", "GPS_UTC", "Time"  # from one version of the software to the next
_DATE = Role(("gpsutcdatetime",), {})
_HEADING = re.compile(r"(?im)^(?=.*roll).*gps.?utc.?date\W*time")
_CLEAR_MARGIN = 5.0  # degrees by which one reading of the yaw fits the track better


def is_headwall(path: Path, text: str) -> bool:
    named = path.name.lower().startswith("imu_gps")
    return bool(_HEADING.search(text) or (named and re.match(r"(?i)\W*roll\W+pitch\W+yaw", text)))


def _stamps(path: Path) -> tuple[dict[str, str], Values]:
    """Return the column of the computer's stamps, as a choice for `read_log`, and its values."""
    for name in _STAMPS:
        with contextlib.suppress(NoColumnError):
            table = read_table(path, {"time": ROLES["time"]}, {"time": name})
            return {"time": name}, unwrap_turn(table_values(table, times="time")["time"])[0]
    raise SwathError(path, "has no column headed Timestamp", "Use the file as the camera wrote it.")


def _clock(path: Path, stamps: Values) -> tuple[Callable[[Values], Values], float]:
    """Return the function from the computer's stamps to Unix seconds, if the log has dates.

    Also return the stamp of the first fix: the first row with both a position and a set clock.
    """
    try:
        table = read_table(path, {"date": _DATE, "lat": ROLES["lat"], "lon": ROLES["lon"]}, {})
    except NoColumnError:
        return lambda stamps: stamps, -math.inf
    cells = table.columns.pop("date").cells
    if len(cells) != len(stamps):
        raise SwathError(path, "begins with a row that lacks its stamp or date", "Delete that row.")
    first = _first_fix(table_values(table), cells)
    # A date that repeats was new on its first row only.
    fresh = [row for row in range(first + 1, len(cells)) if cells[row] != cells[row - 1]]
    fresh = fresh[:: len(fresh) // 2000 + 1]
    dates = np.array([parse_moment(cells[row]) or math.nan for row in fresh])
    known = (dates > SET_CLOCK) & np.isfinite(stamps[fresh])
    ticks, dates = stamps[fresh][known], dates[known]
    half = len(ticks) // 2
    if not half or not (ticks[-half:] > ticks[:half]).all():
        cause = f"has no rising dates under Gps_UTC_Date&Time, but {cells[-1][:40]!r}"
        raise SwathError(path, cause, "Use the file as the camera wrote it.")
    # Medians, as the dates step when the receiver learns of the leap seconds.
    rate = np.median((dates[-half:] - dates[:half]) / (ticks[-half:] - ticks[:half]))
    start = np.median(dates - rate * (ticks - ticks[0]))
    return lambda stamps: start + rate * (stamps - ticks[0]), stamps[first] if first else -math.inf


def _first_fix(place: dict[str, Values], dates: list[str]) -> int:
    """Return the first row with a position and a set clock, or 0 if there is none."""
    placed = np.flatnonzero(np.abs(place["lat"]) + np.abs(place["lon"]) > 0)
    return next((int(row) for row in placed if (parse_moment(dates[row]) or 0) > SET_CLOCK), 0)


def read_imu_gps(path: Path, radians: bool) -> Trajectory:
    column, stamps = _stamps(path)
    series = read_log(path, column, radians)
    to_utc, fixed = _clock(path, stamps)
    for key, each in series.items():
        kept = ~(each.times < fixed)
        if kept.sum() < 2:
            cause = f"has fewer than two rows with {key} after its first fix"
            raise SwathError(path, cause, "Use the whole log of a flight that had a GPS fix.")
        series[key] = Series(to_utc(each.times[kept]), each.values[kept])
    columns = read_table(path, {key: ROLES[key] for key in ("alt", "yaw")}, {}).columns
    named = columns["yaw"].factor
    if not (radians or named) and fit_radians(series):
        course = courses(series["lat"], series["lon"], -math.inf, math.inf)
        gain = crab(series["yaw"], course) - crab(series["yaw"], course, math.degrees(1))
        if not gain < -_CLEAR_MARGIN:
            series |= {k: Series(series[k].times, np.degrees(series[k].values)) for k in ANGLES}
            say = log.info if gain > _CLEAR_MARGIN else log.warning
            say("%s: its angles are taken as radians; if not, head a column Yaw (deg)", path)
    return Trajectory("Headwall", series, named_datum(path, columns["alt"]))


def headwall_line_times(index: Path, imu_gps: Path) -> Values:
    stamps = read_line_times(index)
    own = _stamps(imu_gps)[1]
    stamps = across_turn(stamps, np.array([np.nanmin(own), np.nanmax(own)]))
    overlap = np.nanmin(own) <= np.nanmedian(stamps) <= np.nanmax(own)
    # An index may hold dates of its own, which no stamp of the log's comes near.
    if DATED < np.nanmax(stamps) < 4e9 and not overlap:
        return stamps
    return _clock(imu_gps, own)[0](stamps)
