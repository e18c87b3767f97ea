"""ArduPilot's DataFlash logs (.bin, .log)."""

import contextlib
import io
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...cubes.cube import decoding
from ...errors import SwathError, require
from ...text.decoding import read_text
from ...text.table import MAX_BYTES
from ...text.values import Values
from ..attitude import euler_angles
from ..clocks import WEEK, gps_to_unix
from ..fixes import FIX_3D, boot_time, first_fix
from ..trajectory import ANGLES, POSITION, SEA_LEVEL, Trajectory, make_series

MAGIC = b"\xa3\x95\x80"
_PLACE, _TURN, _QUATERNION = "TimeUS Lat Lng Alt", "TimeUS Roll Pitch Yaw", "TimeUS Q1 Q2 Q3 Q4"
# Each kind's first choice comes first: the estimate that the autopilot flew by.
_DATAFLASH = {
    "POS": _PLACE,
    "GPS": f"{_PLACE} Status GWk GMS",
    "GPS2": f"{_PLACE} Status GWk GMS",
    "ATT": _TURN,
    "XKQ": _QUATERNION,
    "NKQ": _QUATERNION,
    "AHR2": _QUATERNION,
}
Rows = dict[tuple[str, float], list[list[float]]]
"""The fields of each message, by its kind and by the number of its receiver or estimator."""


def read_dataflash(path: Path, text: bool) -> Trajectory:
    rows = _text_messages(path) if text else _binary_messages(path)
    streams = {key: np.array(rows[key], float).T for key in sorted(rows)}
    receivers = [each for (kind, _), each in streams.items() if kind.startswith("GPS")]
    start = first_fix(path, ((each[0], each[4]) for each in receivers))
    # Rows of several receivers or estimators are never mixed.
    found: dict[str, Values] = {}
    for (kind, _), each in streams.items():
        usable = each[4] >= FIX_3D if kind.startswith("GPS") else ~(each[0] < start)
        if usable.any():
            found.setdefault(kind.replace("GPS2", "GPS"), each[:, usable])
    since_boot, *_, week, milliseconds = found.get("GPS", np.zeros((7, 0)))
    now = gps_to_unix(week * WEEK + milliseconds / 1e3)
    boot = boot_time(path, (now - since_boot / 1e6)[week > 0])
    place = _first(path, found, "POS", "GPS")
    turn = _first(path, found, "ATT", "XKQ", "NKQ", "AHR2")
    angles = dict(zip(ANGLES, turn[1:], strict=True)) if "ATT" in found else euler_angles(turn[1:])
    position = dict(zip(POSITION, place[1:4], strict=True))
    series = make_series(path, (boot + place[0] / 1e6, position), (boot + turn[0] / 1e6, angles))
    return Trajectory("ArduPilot", series, SEA_LEVEL, zero=boot)


def _binary_messages(path: Path) -> Rows:
    reader = require("pymavlink.DFReader", "autopilot", path).DFReader_binary
    rows: Rows = {}
    with (
        decoding(path, "an autopilot's log"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.closing(reader(str(path))) as file,
    ):
        while (message := file.recv_match(type=list(_DATAFLASH))) is not None:
            kind = message.get_type()
            instance = getattr(message, "I", getattr(message, "C", 0))
            row = [getattr(message, name, math.nan) for name in _DATAFLASH[kind].split()]
            rows.setdefault((kind, instance), []).append(row)
    return rows


def _text_messages(path: Path) -> Rows:
    """Read a .log, in which FMT lines name the fields of the others."""
    rows: Rows = {}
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
                instance = float(fields.get("I", fields.get("C", "0")))
            except ValueError:
                if number == len(lines):
                    break  # cut short when the power went
                cause = f"line {number} does not hold the numbers that {kind}'s FMT names"
                raise SwathError(path, cause, "Use the .bin that it was made from.") from None
            rows.setdefault((kind, instance), []).append(row)
    return rows


def _first(path: Path, found: Mapping[str, Values], *kinds: str) -> Values:
    for kind in kinds:
        if kind in found:
            return found[kind]
    fix = "Use the whole log of a flight that had a GPS fix."
    raise SwathError(path, f"has no {' or '.join(kinds)} messages", fix)
