"""MAVLink telemetry logs (.tlog), which hold whatever any component on the link sent."""

import contextlib
import io
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...cubes.cube import decoding
from ...errors import SwathError, require
from ...text.values import Values
from ..attitude import euler_angles, extent
from ..clocks import SET_CLOCK
from ..fixes import FIX_3D, boot_time, first_fix
from ..trajectory import ANGLES, SEA_LEVEL, Trajectory, make_series

log = logging.getLogger(__name__)

_POSITION = "GLOBAL_POSITION_INT"
_ATTITUDES = ("ATTITUDE", "ATTITUDE_QUATERNION")
_RECEIVERS = ("GPS_RAW_INT", "GPS2_RAW")
_FIELDS = {
    _POSITION: "time_boot_ms lat lon alt",
    "ATTITUDE": "time_boot_ms roll pitch yaw",
    "ATTITUDE_QUATERNION": "time_boot_ms q1 q2 q3 q4",
    "SYSTEM_TIME": "time_boot_ms time_unix_usec",
    **dict.fromkeys(_RECEIVERS, "time_usec fix_type"),
}
_AUTOPILOT = 1  # MAV_COMP_ID_AUTOPILOT1
_MIN_FLIGHT = 10.0  # metres: an aircraft that moved less was parked
_MAX_DELAY = 2.0  # seconds by which the link's delay may change from one message to the next
_LASTING = 8  # messages that must agree on a new boot, as a stray one is not a reboot

Sender = tuple[int, int]
"""A system, and a component of it."""
Messages = Mapping[str, Values]
"""`[2 + fields, n]` by kind: each one's number in the file, its record's Unix time, its fields."""


@dataclass(frozen=True)
class _Clock:
    """What dates one boot."""

    boot: float
    """Its Unix time, or 0 if nothing gives that."""
    is_gps: bool
    ahead_of: dict[str, float] = field(default_factory=dict)
    """How far it is ahead of the receiver's."""


def read_tlog(path: Path, system: str | None = None) -> Trajectory:
    """Read time, position and attitude from one component. `system` is an aircraft's number."""
    senders = _read(path)
    found = senders[_choose(path, senders, system)]
    attitude = next(kind for kind in _ATTITUDES if kind in found)
    boots = _dated(path, _with_fix(path, _boots(found)), attitude)
    place, turn = (
        np.hstack(
            [np.r_[[clock.boot + each[kind][2] / 1e3], each[kind][3:]] for each, clock in boots]
        )
        for kind in (_POSITION, attitude)
    )
    if attitude == "ATTITUDE":
        angles = dict(zip(ANGLES, np.degrees(turn[1:]), strict=True))
    else:
        angles = euler_angles(turn[1:])
    position = {"lat": place[1] / 1e7, "lon": place[2] / 1e7, "alt": place[3] / 1e3}
    series = make_series(path, (place[0], position), (turn[0], angles))
    clock = max(boots, key=lambda each: extent(*each[0][_POSITION][3:5] / 1e7))[1]
    if len(boots) > 1:
        message = "%s: holds %d boots; times since boot count from the one that flew furthest"
        log.info(message, path, len(boots))
    return Trajectory("MAVLink", series, SEA_LEVEL, zero=clock.boot, ahead_of=clock.ahead_of)


def _boots(found: Messages) -> list[Messages]:
    """Split one sender's messages wherever it has booted since the message before."""
    timed = np.hstack([rows[:3] for kind, rows in found.items() if kind not in _RECEIVERS])
    number, recorded, since_boot = timed[:, np.argsort(timed[0])]
    booted = recorded - since_boot / 1e3
    padded = np.pad(booted, (0, _LASTING - 1), "edge")
    lasting = np.lib.stride_tricks.sliding_window_view(padded, _LASTING).min(axis=1)[1:]
    again = (lasting > booted[:-1] + _MAX_DELAY) & (lasting > recorded[:-1] - _MAX_DELAY)
    # A receiver's message between two boots may be of either, so it goes with neither.
    firsts, stops = np.r_[0, number[1:][again]], np.r_[number[:-1][again] + 1, np.inf]
    return [_between(found, *span) for span in zip(firsts, stops, strict=True)]


def _between(found: Messages, first: float, stop: float) -> Messages:
    return {kind: rows[:, (rows[0] >= first) & (rows[0] < stop)] for kind, rows in found.items()}


def _with_fix(path: Path, boots: Sequence[Messages]) -> list[Messages]:
    """Keep each boot from its first fix on. Raise SwathError if none had one."""
    kept, errors = [], []
    for found in boots:
        try:
            start = first_fix(path, ((found[k][0], found[k][3]) for k in _RECEIVERS if k in found))
            kept.append(_between(found, start, math.inf))
        except SwathError as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    return kept


def _dated(path: Path, boots: Sequence[Messages], attitude: str) -> list[tuple[Messages, _Clock]]:
    """Date each boot by itself. One without GPS time is left out if another has it."""
    dated = [
        (found, _clock(path, found, found[attitude]))
        for found in boots
        if found[_POSITION].size and found[attitude].size
    ]
    if not dated:
        cause = "has no positions and attitudes from after its GPS had a fix"
        raise SwathError(path, cause, "Check that it is the flight's log, and whole.")
    if by_gps := [each for each in dated if each[1].is_gps]:
        if left_out := len(dated) - len(by_gps):
            log.info("%s: leaving out %d of its boots, which never had GPS time", path, left_out)
        return by_gps
    if any(clock.boot for _, clock in dated):
        message = "%s: has no UTC from the aircraft, so is dated by the ground station's clock. If "
        message += "the lines' times are dates, --time-offset must allow for its error"
        log.warning(message, path)
    return dated


def _read(path: Path) -> dict[Sender, Messages]:
    """Read each sender's messages, less positions at 0, 0."""
    reader = require("pymavlink.mavutil", "autopilot", path).mavlogfile
    rows: dict[Sender, dict[str, list[list[float]]]] = {}
    number = 0
    with (
        decoding(path, "an autopilot's log"),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.closing(reader(str(path))) as file,
    ):
        while (message := file.recv_match(type=list(_FIELDS))) is not None:
            number += 1
            kind = message.get_type()
            if kind == _POSITION and not (message.lat or message.lon):
                continue
            fields = [getattr(message, name, math.nan) for name in _FIELDS[kind].split()]
            kinds = rows.setdefault((message.get_srcSystem(), message.get_srcComponent()), {})
            kinds.setdefault(kind, []).append([number, message._timestamp, *fields])
    return {
        sender: {kind: np.array(each, float).T for kind, each in kinds.items()}
        for sender, kinds in rows.items()
    }


def _choose(path: Path, senders: Mapping[Sender, Messages], system: str | None) -> Sender:
    """Choose the component that sent both positions and attitudes, of the aircraft that flew."""
    placed = [sender for sender, found in senders.items() if _POSITION in found]
    whole = [sender for sender in placed if any(kind in senders[sender] for kind in _ATTITUDES)]
    if not whole:
        cause = f"has no {_POSITION} messages with a position"
        if placed:
            cause = f"has no {' or '.join(_ATTITUDES)} messages from the sender of its positions"
        raise SwathError(path, cause, "Use the whole log of a flight that had a GPS fix.")
    aircraft: dict[int, Sender] = {}
    for sender in whole:
        if sender[0] not in aircraft or sender[1] == _AUTOPILOT:
            aircraft[sender[0]] = sender
    fix = f"Name the one with the camera by its number, as in --log {path.name}:{min(aircraft)}"
    if system is not None:
        if not system.isdecimal() or int(system) not in aircraft:
            cause = f"has no aircraft {system!r}, only {', '.join(map(str, aircraft))}"
            raise SwathError(path, cause, f"{fix}.")
        return aircraft[int(system)]
    moved = [
        n for n, at in aircraft.items() if extent(*senders[at][_POSITION][3:5] / 1e7) > _MIN_FLIGHT
    ]
    first, *others = moved or aircraft
    if others:
        cause = f"holds the flights of aircraft {', '.join(map(str, (first, *others)))}"
        # A station's own aircraft is as a rule both the first to speak and the lowest in number.
        if first > min(others):
            raise SwathError(path, cause, f"{fix}.")
        log.warning("%s: %s, and %d is taken. %s", path, cause, first, fix)
    return aircraft[first]


def _clock(path: Path, found: Messages, turn: Values) -> _Clock:
    """Date one boot by its SYSTEM_TIME, or else by its receiver, or by the ground station."""
    # Each record's time, less the time since boot, is the boot's plus the link's delay.
    delayed = turn[1] - turn[2] / 1e3
    number, recorded, utc, fix_type = np.hstack(
        [found.get(k, np.zeros((4, 0))) for k in _RECEIVERS]
    )
    # PX4 sends the receiver's UTC here, and ArduPilot its time since boot.
    by_receiver = utc / 1e6 - recorded + np.interp(number, turn[0], delayed)
    by_receiver = by_receiver[(utc / 1e6 > SET_CLOCK) & (fix_type >= FIX_3D)]
    number, _, since_boot, utc = found.get("SYSTEM_TIME", np.zeros((4, 0)))
    dated = utc / 1e6 > SET_CLOCK
    placed = dated & (number > found[_POSITION][0, 0])
    if dated.any():
        boot = boot_time(path, (utc / 1e6 - since_boot / 1e3)[placed if placed.any() else dated])
        if not len(by_receiver):
            return _Clock(boot, is_gps=True)
        ahead = boot - float(np.median(by_receiver))
        return _Clock(boot, is_gps=True, ahead_of={"its GPS's UTC": ahead})
    if len(by_receiver):
        log.info("%s: has no SYSTEM_TIME from the aircraft, so is dated by GPS_RAW_INT", path)
        return _Clock(float(np.median(by_receiver)), is_gps=True)
    is_set = np.median(turn[1]) >= SET_CLOCK
    return _Clock(float(np.quantile(delayed, 0.05)) if is_set else 0.0, is_gps=False)
