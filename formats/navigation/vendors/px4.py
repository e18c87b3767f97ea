"""PX4's flight log: a .ulg, or the tables that ulog2csv makes of one."""

import contextlib
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from ...cubes.cube import decoding
from ...errors import SwathError, require
from ...text.decoding import decode
from ...text.table import Role, read_table
from ...text.values import Values, table_values
from ..attitude import euler_angles
from ..clocks import SET_CLOCK
from ..fixes import FIX_3D, boot_time, first_fix
from ..trajectory import POSITION, SEA_LEVEL, Trajectory, make_series

MAGIC = b"ULog\x01\x12\x35"
_ATTITUDE, _POSITION = "vehicle_attitude", "vehicle_global_position"
_RECEIVER_TOPICS = ("vehicle_gps_position", "sensor_gps")
# Topics go by ulog2csv's names, which end in the instance. An aircraft may have two receivers.
_RECEIVERS = tuple(f"{topic}_{instance}" for topic in _RECEIVER_TOPICS for instance in (0, 1))
_FIELDS = """timestamp timestamp_sample q[0] q[1] q[2] q[3] lat lon alt alt_ellipsoid time_utc_usec
    timestamp_time_relative fix_type lat_lon_valid alt_valid"""
_TABLE = re.compile(rf"(?i)(.*)(?:{_ATTITUDE}|{_POSITION})_0\.csv")
Topics = Mapping[str, Mapping[str, Values]]


def is_px4_table(path: Path) -> bool:
    return bool(_TABLE.fullmatch(path.name))


def read_ulog(path: Path) -> Trajectory:
    pyulog = require("pyulog", "autopilot", path)
    with decoding(path, "ULog"), contextlib.redirect_stdout(io.StringIO()):
        ulog = pyulog.ULog(str(path), [_ATTITUDE, _POSITION, *_RECEIVER_TOPICS])
    topics = {f"{each.name}_{each.multi_id}": _as_floats(each.data) for each in ulog.data_list}
    return _trajectory(path, topics)


def _as_floats(fields: Mapping[str, Values]) -> dict[str, Values]:
    return {name: fields[name].astype(float) for name in _FIELDS.split() if name in fields}


def read_px4_tables(path: Path) -> Trajectory:
    """Read the table of attitudes or of positions at `path`, and the others beside it."""
    topics = {}
    beside = {each.name.lower(): each for each in (*path.parent.iterdir(), path)}
    for topic in (f"{_ATTITUDE}_0", f"{_POSITION}_0", *_RECEIVERS):
        if file := beside.get(_TABLE.sub(rf"\g<1>{topic}.csv", path.name).lower()):
            with file.open("rb") as opened:
                words = re.findall(r"[\w\[\]]+", decode(opened.read(1 << 14)).lower())
            names = {name: name for name in _FIELDS.split() if name in (*words, "timestamp")}
            table = read_table(file, dict.fromkeys(names, Role((), {})), names)
            topics[topic] = table_values(table)
    return _trajectory(path, topics)


def _trajectory(path: Path, topics: Topics) -> Trajectory:
    def needed(topic: str, name: str) -> Values:
        if name not in topics.get(f"{topic}_0", {}):
            fix = "Use the whole log of a flight that had a GPS fix."
            raise SwathError(path, f"has no {topic} with {name}", fix)
        return topics[f"{topic}_0"][name]

    def times(topic: str) -> Values:
        sampled = topics[f"{topic}_0"].get("timestamp_sample", np.zeros(1))
        return boot + (sampled if sampled.all() else needed(topic, "timestamp")) / 1e6

    receivers = [topics[topic] for topic in _RECEIVERS if topic in topics]
    states = [(each["timestamp"], each["fix_type"]) for each in receivers if "fix_type" in each]
    start = first_fix(path, states)
    boot = _boot_time(path, receivers)
    geoid = None
    position = {key: needed(_POSITION, key) for key in POSITION}
    estimate = topics[f"{_POSITION}_0"]
    valid = needed(_POSITION, "timestamp") >= start
    for flag in ("lat_lon_valid", "alt_valid"):
        valid &= estimate.get(flag, 1) != 0
    position = {key: np.where(valid, values, np.nan) for key, values in position.items()}
    angles = euler_angles(np.array([needed(_ATTITUDE, f"q[{index}]") for index in range(4)]))
    above = estimate.get("alt_ellipsoid", 0 * position["alt"])
    if (known := np.isfinite(above - position["alt"]) & (above != 0)).any():
        geoid = float(np.median((above - position["alt"])[known]))
    series = make_series(path, (times(_POSITION), position), (times(_ATTITUDE), angles))
    return Trajectory("PX4", series, SEA_LEVEL, geoid, zero=boot)


def _boot_time(path: Path, receivers: Iterable[Mapping[str, Values]]) -> float:
    """Return the time of the boot in Unix seconds, or 0 if no receiver with a fix gave the time."""
    for fields in receivers:
        utc = fields.get("time_utc_usec", np.zeros(1))
        if (known := (utc / 1e6 > SET_CLOCK) & (fields.get("fix_type", FIX_3D) >= FIX_3D)).any():
            since_boot = fields["timestamp"] + fields.get("timestamp_time_relative", 0)
            return boot_time(path, (utc - since_boot)[known] / 1e6)
    return 0.0
