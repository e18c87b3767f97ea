"""GPS/IMU logs and lists of line times in plain tables. docs/navigation.md gives the columns."""

import contextlib
import logging
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ..errors import SwathError
from ..text.table import Column, NoColumnError, Role, Table, read_table
from ..text.values import SECONDS, Values, table_values, unit_spellings
from .attitude import euler_angles
from .clocks import DATED, DAY, WEEK, unwrap_turn
from .datums import DATUM_WORDS, HEIGHT_NAMES, named_datum
from .trajectory import ANGLES, LIMITS, POSITION, Series, Trajectory, without_held

log = logging.getLogger(__name__)


def _remarks(words: str, opposite: str = "") -> dict[str, float]:
    return dict.fromkeys(words.split(), 1.0) | dict.fromkeys(opposite.split(), -1.0)


_RADIAN = math.degrees(1)
DEGREES = unit_spellings(deg_degree_dd=1, rad_radian=_RADIAN, mrad_milliradian=_RADIAN / 1000)
DEGREES |= unit_spellings(gon=0.9, cdeg_centidegree=0.01, mdeg_millidegree=0.001, semicircle=180)
_METRES = unit_spellings(m_metre_meter=1, ft_foot_feet=0.3048, km_kilometre_kilometer=1000)
_METRES |= unit_spellings(cm_centimetre_centimeter=0.01, mm_millimetre_millimeter=0.001)
_TIMES = """time timestamp t seconds gpstime gpsseconds utc utctime timeutc unixtime datetime
    timeboot"""
_TIME_NAMES = re.compile(
    r"(gps|utc)?(time)?(sow|tow|sod|(sec(ond)?s?)?of(the)?(week|day)|week(seconds|time))"
)
_HEIGHTS = """alt altitude height elevation gpsalt gpsaltitude altmsl altitudemsl ellipsoidheight
    altitudeabovesealevel"""
_CLOCKS = """utc gmt gps gpst unix posix epoch sow tow sod of the week day since boot start local
    iso 8601 iso8601 z"""
_PLACES = "wgs wgs84 84 decimal gps gnss positive"
_TURNS = "positive imu ins ned"
ROLES = {
    "time": Role(tuple(_TIMES.split()), SECONDS, _remarks(_CLOCKS), _TIME_NAMES),
    "lat": Role(
        ("lat", "latitude", "gpslat", "gpslatitude"),
        DEGREES,
        _remarks(f"{_PLACES} n north", "s south"),
    ),
    "lon": Role(
        ("lon", "longitude", "long", "lng", "gpslon", "gpslongitude"),
        DEGREES,
        _remarks(f"{_PLACES} e east", "w west"),
    ),
    "alt": Role(tuple(_HEIGHTS.split()), _METRES, _remarks(DATUM_WORDS), HEIGHT_NAMES),
    # Two opposites make "left wing up" the usual sign again.
    "roll": Role(
        ("roll", "rollangle"),
        DEGREES,
        _remarks(f"{_TURNS} right starboard wing down", "left port up"),
    ),
    "pitch": Role(("pitch", "pitchangle"), DEGREES, _remarks(f"{_TURNS} nose bow up", "down")),
    "yaw": Role(
        ("yaw", "heading", "trueheading", "yawangle", "compassheading", "azimuth"),
        DEGREES,
        _remarks(
            f"{_TURNS} true t from north n cw clockwise 0 180 360",
            "ccw anticlockwise counterclockwise",
        ),
    ),
}
# The headings of w, x, y and z: PX4's, ArduPilot's and MAVLink's, and two that others use.
_QUATERNIONS = ("q[0] q[1] q[2] q[3]", "qw qx qy qz", "q0 q1 q2 q3", "q1 q2 q3 q4")
_PARTS = ("qw", "qx", "qy", "qz")
_MAX_REPEATS = 0.1  # share of a column's rows that may repeat a time with another value
_MAX_LEAD = 5.0  # seconds before the first fix, in which a row's time is believed


def read_log(
    path: Path, columns: Mapping[str, str] | None = None, radians: bool = False
) -> dict[str, Series]:
    """Read one series for each role but time, as GPS and IMU may fill different rows.

    With `radians`, roll, pitch and yaw are in radians unless their headings name a unit.
    """
    return table_trajectory(path, columns, radians).series


def table_trajectory(path: Path, columns: Mapping[str, str] | None, radians: bool) -> Trajectory:
    """Read a table as `read_log` does, with the datum and the clock that it names."""
    if unknown := sorted(set(columns or {}) - {*ROLES, *_PARTS}):
        fix = f"Choose from {', '.join((*ROLES, *_PARTS))}."
        raise SwathError("--columns", f"has no use for {unknown[0]!r}", fix)
    table = _log_table(path, columns or {})
    log.info("%s: %s", path, ", ".join(f"{k}={c.title}" for k, c in table.columns.items()))
    values = table_values(table, times="time")
    if "qw" in values:
        values |= euler_angles(np.array([values[part] for part in _PARTS]))
        px4 = [table.columns[key].title.lower() for key in ("time", "qw")] == ["timestamp", "q[0]"]
        # PX4 counts microseconds from its boot, and steps by thousands of them.
        if px4 and 2 * np.count_nonzero(np.diff(values["time"]) > 100) >= len(values["time"]) - 1:
            values["time"] /= 1e6
    else:
        for key in ANGLES if radians else ():
            values[key] *= 1 if table.columns[key].factor else _RADIAN
    no_fix = (values["lat"] == 0) & (values["lon"] == 0)
    for key in POSITION:
        values[key][no_fix] = np.nan
    times, turn = unwrap_turn(_from_first_fix(values))
    series = without_held({key: _series(table, key, times, values[key]) for key in LIMITS})
    datum = named_datum(path, table.columns["alt"])
    period = None if np.nanmax(times) > DATED else _period(table.columns["time"], turn)
    return Trajectory("table", series, datum, period=period)


def _from_first_fix(values: Mapping[str, Values]) -> Values:
    """Return the rows' times, less those from before the first fix, when the clock was not set."""
    times = values["time"].copy()
    first = int(np.isfinite(times + values["lat"]).argmax())
    # A table may also hold all its attitudes first, and then all its positions.
    if np.isfinite(values["yaw"][first:]).any():
        early = times[:first]
        early[np.abs(early - times[first]) > _MAX_LEAD] = np.nan
    return times


def _period(column: Column, turn: int | None) -> int | None:
    """Return WEEK or DAY if the table shows that it has GPS's week or UTC's day."""
    words = " ".join(column.words)
    if turn == WEEK or re.search(r"week|[st]ow\b", words):
        return None if re.search(r"utc|gmt|local", words) else WEEK
    clock_times = ":" in next(filter(None, column.cells), "")
    if turn == DAY or clock_times or re.search(r"day|sod\b", words):
        return None if re.search(r"gps|local|boot|start", words) and "utc" not in words else DAY
    return None


def _log_table(path: Path, chosen: Mapping[str, str]) -> Table:
    try:
        return read_table(path, ROLES, chosen)
    except NoColumnError:
        roles = {key: ROLES[key] for key in ("time", *POSITION)}
        roles |= dict.fromkeys(_PARTS, Role((), {}))
        for names in _QUATERNIONS:
            parts = dict(zip(_PARTS, names.split(), strict=True))
            with contextlib.suppress(NoColumnError):
                return read_table(path, roles, {**parts, **chosen})
        raise


def numbered_columns(path: Path, keys: Sequence[str]) -> dict[str, Values]:
    """Read the first columns of a file whose format fixes their order and units."""
    places = {key: str(place) for place, key in enumerate(keys, 1)}
    try:
        table = read_table(path, dict.fromkeys(keys, Role((), {})), places)
    except NoColumnError:
        fix = "Use the file as it was recorded."
        raise SwathError(path, f"has no rows of {', '.join(keys)}", fix) from None
    return table_values(table)


def _series(table: Table, key: str, times: Values, values: Values) -> Series:
    rows = np.flatnonzero(~np.isnan(times + values))
    if len(rows) < 2:
        raise SwathError(table.path, f"has fewer than two rows with {key}", "Export it again.")
    if len(outside := rows[np.abs(values[rows]) > LIMITS[key]]):
        cell = table.columns[key].cells[outside[0]]
        cause = f"line {table.line_numbers[outside[0]]} has {cell[:40]!r} for {key}, out of range"
        raise SwathError(table.path, cause, "Give decimal degrees, and heights in metres.")
    if (np.diff(times[rows]) <= 0).all():
        rows = rows[::-1]
    steps = np.diff(times[rows])
    clashes = (steps == 0) & (np.diff(values[rows]) != 0)
    if (steps < 0).any():
        _out_of_order(table, rows[1:][steps < 0][0])
    if clashes.mean() > _MAX_REPEATS or not steps.any():
        line = table.line_numbers[rows[1:][steps == 0][0]]
        cause = f"line {line} and many others repeat the time of the row before"
        raise SwathError(table.path, cause, "Export it again with every decimal of the time.")
    rows = rows[np.r_[True, steps > 0]]
    return Series(times[rows], values[rows])


def _out_of_order(table: Table, row: int) -> None:
    cause = f"time runs backwards at line {table.line_numbers[row]}"
    raise SwathError(table.path, cause, "Sort it by time, or split it if it holds several flights.")


def read_line_times(path: Path) -> Values:
    """Read seconds for each line, NaN where blank: a table's time column, or a bare list."""
    role = {"time": ROLES["time"]}
    try:
        table = read_table(path, role, {})
    except NoColumnError:
        table = read_table(path, role, {"time": "1"})
        if table.width > 1 or re.match(r"(?i)(frame|line|index)\W*$", table.columns["time"].title):
            raise SwathError(path, "has no column headed time", "Add that heading.") from None
    times = unwrap_turn(table_values(table, times="time")["time"])[0]
    rows = np.flatnonzero(~np.isnan(times))
    if len(backwards := rows[1:][np.diff(times[rows]) < 0]):
        _out_of_order(table, backwards[0])
    return times
