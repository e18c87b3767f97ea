"""Specim's .nav: NMEA sentences or, from older AISA systems, binary records.

Either kind also holds sync messages, which tie frames to the GPS's pulse at each whole second.
"""

import logging
import math
import struct
from pathlib import Path

import numpy as np

from ...errors import SwathError
from ...text.table import MAX_BYTES
from ...text.values import Values
from ..clocks import WEEK
from ..nmea_log import read_nmea
from ..trajectory import Trajectory, make_series, unwrap_week

log = logging.getLogger(__name__)

_RECORD, _SYNC = b"\x00\x92", b"\xff\x81"
_LAYOUT = struct.Struct("<2xdhhHiiH2x")  # time, roll, pitch, heading, lat, lon, height
_FIRST_FRAME, _EACH_SECOND = 999, 998
_SYNC_BYTES = {_FIRST_FRAME: 14, _EACH_SECOND: 16}
_COUNTER_WRAP = 10_000
_LAG = 0.25  # seconds by which the navigation sentences may trail the pulse


def is_binary_nav(lead: bytes) -> bool:
    following = lead[_LAYOUT.size : _LAYOUT.size + 2]
    return lead.startswith(_SYNC) or (lead.startswith(_RECORD) and following in (_RECORD, _SYNC))


def _read_binary(path: Path) -> tuple[Values, list[float]]:
    """Read `[7, n]` records as stored, and the time of each flight line's first frame."""
    if path.stat().st_size > MAX_BYTES:
        raise SwathError(path, "is over the limit of 1 GiB", "Check that it is the right file.")
    data = path.read_bytes()
    at = 0
    records = list[tuple[float, ...]]()
    starts = []
    while at + _LAYOUT.size <= len(data):
        kind, delay = struct.unpack_from("<2xH6xH", data, at)
        if data.startswith(_RECORD, at):
            records.append(_LAYOUT.unpack_from(data, at))
            at += _LAYOUT.size
        elif data.startswith(_SYNC, at) and kind in _SYNC_BYTES:
            if kind == _FIRST_FRAME and records:
                starts.append(records[-1][0] // 1 + 1 - delay / 1000)
            at += _SYNC_BYTES[kind]
        else:
            raise SwathError(path, f"is damaged at byte {at}", "Copy it again, or use the SBET.")
    return np.reshape(records, (-1, 7)).T, starts


def read_binary_nav(path: Path) -> Trajectory:
    time, roll, pitch, yaw, lat, lon, alt = _read_binary(path)[0]
    columns = {"lat": lat / 3.6e6, "lon": lon / 3.6e6, "alt": alt / 10}
    columns |= {"roll": roll / 100, "pitch": pitch / 100, "yaw": yaw / 100}
    return Trajectory("Specim .nav", make_series(path, (unwrap_week(time), columns)), period=WEEK)


def specim_line_times(path: Path, lines: int, rate: float | None) -> Values | None:
    """Time the lines by the sync messages, if any. `rate` is the fps of the cube's header."""
    with path.open("rb") as file:
        binary = is_binary_nav(file.read(64))
    starts, frames, moments = (_read_binary(path)[1], [], []) if binary else _sentences(path)
    if len(frames) > 1 and (len(starts) != 1 or not rate):
        counted = np.unwrap(frames, period=_COUNTER_WRAP) - 1
        times = _through_pulses(path, counted, np.array(moments), lines)
    elif len(starts) == 1 and rate:
        times = starts[0] + np.arange(lines) / rate
    elif frames and rate and not starts:
        times = moments[0] + (np.arange(lines) - frames[0] + 1) / rate
    elif starts:
        cause = f"has {len(starts)} flight lines" if rate else "needs the fps of the cube's header"
        fix = f"Give --line-rate and --start-time: {' or '.join(f'{t:.3f}' for t in starts[:20])}."
        raise SwathError(path, cause, fix)
    else:
        return None
    if len(frames) > 1 and np.unwrap(frames, period=_COUNTER_WRAP)[-1] > lines + 1:
        log.warning("%s: counts more frames than the cube has; any dropped shift the rest", path)
    return times


def _sentences(path: Path) -> tuple[list[float], list[float], list[float]]:
    """Return when recordings began, the frames counted at each pulse, and the pulses' times."""
    nmea = read_nmea(path)
    starts, frames, moments = [], [], []
    for before, sentence in nmea.others:
        numbers = [float(field) for field in sentence.fields[:2] if field.isdecimal()]
        before += nmea.midnight or 0
        if sentence.kind == "SPTSMP2" and numbers and before == before:
            starts.append(math.floor(before) + 1 - numbers[0] / 1000)
        elif sentence.kind == "SPTSMP" and len(numbers) == 2 and before == before:
            moments.append(math.floor(before + _LAG) + numbers[0] / 10_000)
            frames.append(numbers[1])
    return starts, frames, moments


def _through_pulses(path: Path, frames: Values, moments: Values, lines: int) -> Values:
    rising = np.r_[True, np.diff(frames) > 0]
    frames, moments = frames[rising], moments[rising]
    periods = np.diff(moments) / np.diff(frames)
    if not len(periods) or not np.median(periods) > 0:
        raise SwathError(path, "has sync messages that count no frames", "Give --times.")
    period = float(np.median(periods))
    # A message that was logged late is dated a whole second out.
    late = moments - frames * period
    sound = np.abs(late - np.sort(late)[(len(late) - 1) // 2]) < 0.5
    line = np.arange(lines)
    return np.asarray(line * period + np.interp(line, frames[sound], late[sound]))
