"""Specim's .nav: NMEA sentences or, from older AISA systems, binary records.

Either kind also holds sync messages, which tie frames to the GPS's pulse at each whole second.
"""

import logging
import math
import struct
from collections.abc import Mapping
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
# The share by which each may differ from fps in a sound header.
_RATE_TOLERANCES = {"fps_set": 0.001, "fps_qpf": 0.01}
RATE_KEYS = ("fps", *_RATE_TOLERANCES)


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


def specim_line_times(
    path: Path, lines: int, rate: float | None, rates: Mapping[str, float] | None = None
) -> Values | None:
    """Time the lines by the sync messages, if any.

    `rate` is the fps of the cube's header, and `rates` holds all its rates, by RATE_KEYS.
    """
    with path.open("rb") as file:
        binary = is_binary_nav(file.read(64))
    starts, frames, moments = (_read_binary(path)[1], [], []) if binary else _sentences(path)
    if len(set(frames)) > 1:
        times = _through_pulses(path, np.array(frames) - 1, np.array(moments), lines)
        if rate and abs(drift := (lines - 1) / rate - (times[-1] - times[0])) * rate > 2:
            message = "%s: its GPS pulses give %.3f lines/s and are used. The header's fps of %g "
            message += "would move the last line by %+.2f s"
            log.warning(message, path, (lines - 1) / (times[-1] - times[0]), rate, drift)
        if frames[-1] > lines + 1:
            message = "%s: counts more frames than the cube has; any dropped shift the rest"
            log.warning(message, path)
        return times
    if len(starts) == 1 and rate:
        times = starts[0] + np.arange(lines) / rate
    elif frames and rate and not starts:
        times = moments[0] + (np.arange(lines) - frames[0] + 1) / rate
    elif starts:
        cause = f"has {len(starts)} flight lines" if rate else "needs the fps of the cube's header"
        fix = f"Give --line-rate and --start-time: {' or '.join(f'{t:.3f}' for t in starts[:20])}."
        raise SwathError(path, cause, fix)
    else:
        return None
    _check_rates(path, lines, rate, rates or {})
    return times


def specim_starts(path: Path) -> list[float]:
    """Read when each recording began, from the SPTSMP2 sentences of a .nav in NMEA."""
    return _sentences(path)[0]


def _check_rates(path: Path, lines: int, rate: float, rates: Mapping[str, float]) -> None:
    """Warn if the header doubts its own fps, where no pulses can settle it."""
    for key, tolerance in _RATE_TOLERANCES.items():
        other = rates.get(key, rate)
        if abs(other / rate - 1) > max(tolerance, 2 / lines):
            message = "%s: the lines are timed by the header's fps of %g. Its %s of %g would move "
            message += "the last by %+.2f s: if that is right, correct fps"
            log.warning(message, path, rate, key, other, (lines - 1) * (1 / other - 1 / rate))
            return


def _sentences(path: Path) -> tuple[list[float], list[float], list[float]]:
    """Return when recordings began, the frames counted at each pulse, and the pulses' times."""
    nmea = read_nmea(path)
    starts, frames, moments = [], [], []
    for before, sentence in nmea.others:
        numbers = [float(field) for field in sentence.fields[:2] if field.isdecimal()]
        before += nmea.midnight or 0
        if sentence.kind == "SPTSMP2" and numbers and before == before:
            starts.append(math.floor(before) + 1 - numbers[0] / 1000)
        elif sentence.kind == "SPTSMP" and len(numbers) == 2:
            moments.append(float(np.floor(before + _LAG)) + numbers[0] / 10_000)
            frames.append(numbers[1])
    # Pulses from before the first fix have no time, but still show how often the counter wrapped.
    timed = np.isfinite(moments)
    counted = np.unwrap(frames, period=_COUNTER_WRAP)
    return starts, counted[timed].tolist(), np.array(moments)[timed].tolist()


def _through_pulses(path: Path, frames: Values, moments: Values, lines: int) -> Values:
    rising = np.r_[True, np.diff(frames) > 0]
    frames, moments = frames[rising], moments[rising]
    periods = np.diff(moments) / np.diff(frames)
    if not len(periods) or not np.median(periods) > 0:
        raise SwathError(path, "has sync messages that count no frames", "Give --times.")
    # The median alone would drift, as the frames in a second are a whole number.
    usual = np.sort(periods)[len(periods) // 2]
    steady = np.abs(periods / usual - 1) < 0.25
    period = float(np.diff(moments)[steady].sum() / np.diff(frames)[steady].sum())
    # A message that was logged late is dated a whole second out.
    late = moments - frames * period
    sound = np.abs(late - np.sort(late)[(len(late) - 1) // 2]) < 0.5
    if sound.mean() < 0.8:
        message = "%s: %d of its %d pulses are up to %.1f s off the others' beat, and are not used"
        log.warning(message, path, np.count_nonzero(~sound), len(sound), np.ptp(late))
    line = np.arange(lines)
    return np.asarray(line * period + np.interp(line, frames[sound], late[sound]))
