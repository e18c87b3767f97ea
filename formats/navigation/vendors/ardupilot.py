"""ArduPilot's DataFlash logs (.bin, .log), and MAVLink telemetry logs (.tlog) of any autopilot."""

import contextlib
import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...cubes.cube import decoding
from ...errors import SwathError, require
from ...text.decoding import read_text
from ...text.table import MAX_BYTES
from ...text.values import Values
from ..attitude import euler_angles
from ..clocks import WEEK, gps_to_unix
from ..trajectory import ANGLES, POSITION, SEA_LEVEL, Trajectory, make_series

MAGIC = b"\xa3\x95\x80"
_PLACE, _TURN, _QUATERNION = "TimeUS Lat Lng Alt", "TimeUS Roll Pitch Yaw", "TimeUS Q1 Q2 Q3 Q4"
# Each kind's first choice comes first: the estimate that the autopilot flew by.
_DATAFLASH = {
    "POS": _PLACE,
    "GPS": f"{_PLACE} Status GWk GMS",
    "ATT": _TURN,
    "XKQ": _QUATERNION,
    "NKQ": _QUATERNION,
    "AHR2": _QUATERNION,
}
_TELEMETRY = {
    "GLOBAL_POSITION_INT": "time_boot_ms lat lon alt",
    "ATTITUDE": "time_boot_ms roll pitch yaw",
    "ATTITUDE_QUATERNION": "time_boot_ms q1 q2 q3 q4",
    "SYSTEM_TIME": "time_boot_ms time_unix_usec",
}
_FIX_3D = 3


def read_dataflash(path: Path, text: bool) -> Trajectory:
    if text:
        found = _text_messages(path)
    else:
        reader = require("pymavlink.DFReader", "autopilot", path).DFReader_binary
        found = _messages(path, reader, _DATAFLASH)
    boot = 0.0
    if "GPS" in found:
        found["GPS"] = found["GPS"][:, found["GPS"][4] >= _FIX_3D]
        since_boot, *_, week, milliseconds = found["GPS"][:, found["GPS"][5] > 0]
        if len(week):
            now = gps_to_unix(week * WEEK + milliseconds / 1e3)
            boot = float(np.median(now - since_boot / 1e6))
    place = _first(path, found, "POS", "GPS")
    turn = _first(path, found, "ATT", "XKQ", "NKQ", "AHR2")
    angles = dict(zip(ANGLES, turn[1:], strict=True)) if "ATT" in found else euler_angles(turn[1:])
    position = dict(zip(POSITION, place[1:4], strict=True))
    series = make_series(path, (boot + place[0] / 1e6, position), (boot + turn[0] / 1e6, angles))
    return Trajectory("ArduPilot", series, SEA_LEVEL, zero=boot)


def read_tlog(path: Path) -> Trajectory:
    found = _messages(path, require("pymavlink.mavutil", "autopilot", path).mavlogfile, _TELEMETRY)
    since_boot, utc = found.get("SYSTEM_TIME", np.zeros((2, 0)))
    boot = float(np.median((utc / 1e6 - since_boot / 1e3)[utc > 0])) if utc.any() else 0.0
    place = _first(path, found, "GLOBAL_POSITION_INT")
    turn = _first(path, found, "ATTITUDE", "ATTITUDE_QUATERNION")
    angles = dict(zip(ANGLES, np.degrees(turn[1:4]), strict=True))
    angles = angles if "ATTITUDE" in found else euler_angles(turn[1:])
    position = {"lat": place[1] / 1e7, "lon": place[2] / 1e7, "alt": place[3] / 1e3}
    series = make_series(path, (boot + place[0] / 1e3, position), (boot + turn[0] / 1e3, angles))
    return Trajectory("MAVLink", series, SEA_LEVEL, zero=boot)


def _messages(path: Path, reader: Any, wanted: Mapping[str, str]) -> dict[str, Values]:
    """Read `[fields, n]` for each kind in the log, from its first sensor, core or sender only."""
    rows: dict[str, list[list[float]]] = {}
    senders: dict[str, Any] = {}
    with (
        decoding(path, "an autopilot's log"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.closing(reader(str(path))) as file,
    ):
        while (message := file.recv_match(type=list(wanted))) is not None:
            kind = message.get_type()
            sender = [getattr(message, name, None) for name in ("I", "C")]
            if hasattr(type(message), "get_srcSystem"):
                sender = [message.get_srcSystem(), message.get_srcComponent()]
            if senders.setdefault(kind, sender) == sender:
                row = [getattr(message, name, math.nan) for name in wanted[kind].split()]
                rows.setdefault(kind, []).append(row)
    return {kind: np.array(each, float).T for kind, each in rows.items()}


def _text_messages(path: Path) -> dict[str, Values]:
    """Read the same from a .log, in which FMT lines name the fields of the others."""
    rows: dict[str, list[list[float]]] = {}
    names: dict[str, list[str]] = {}
    lines = re.split(r"\r\n?|\n", read_text(path, MAX_BYTES).rstrip())
    for number, line in enumerate(lines, 1):
        if not line.lstrip().startswith(("FMT", *_DATAFLASH)):
            continue
        kind, *cells = (cell.strip() for cell in line.split(","))
        if kind == "FMT" and len(cells) > 4 and cells[2] in _DATAFLASH:
            names[cells[2]] = cells[4:]
        elif kind in names:
            try:
                fields = dict(zip(names[kind], cells, strict=True))
                row = [float(fields.get(name, "nan")) for name in _DATAFLASH[kind].split()]
            except ValueError:
                if number == len(lines):
                    break  # cut short when the power went
                cause = f"line {number} does not hold the numbers that {kind}'s FMT names"
                raise SwathError(path, cause, "Use the .bin that it was made from.") from None
            if fields.get("I", fields.get("C", "0")) == "0":
                rows.setdefault(kind, []).append(row)
    return {kind: np.array(each).T for kind, each in rows.items()}


def _first(path: Path, found: Mapping[str, Values], *kinds: str) -> Values:
    for kind in kinds:
        if kind in found:
            return found[kind]
    fix = "Use the whole log of a flight that had a GPS fix."
    raise SwathError(path, f"has no {' or '.join(kinds)} messages", fix)
