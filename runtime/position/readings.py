"""Positions and attitudes from a stream of MAVLink or NMEA, whichever it turns out to be."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...formats.errors import SwathError, require
from ...formats.navigation.attitude import euler_angles
from ...formats.navigation.nmea import parse_sentence
from ...formats.navigation.trajectory import ANGLES, LIMITS, POSITION
from ..geometry.level import metres_per_degree

_LONGEST_SENTENCE = 512
_FIXES_BEFORE_LEVEL = 2  # with no attitude between them
_MIN_MOVE = 1.0  # metres, for a course


@dataclass(frozen=True)
class NavigationReading:
    own_time: float | None
    """Seconds on the sender's clock, if it gives them."""
    values: dict[str, float]
    """All of POSITION, or all of ANGLES."""


class Decoder:
    def __init__(self) -> None:
        self.nmea = Nmea()
        self.mavlink = None
        self.trouble = ""
        try:
            self.mavlink = Mavlink()
        except SwathError as error:
            self.trouble = f"if it is MAVLink, {error.cause}. {error.fix}"
        self._protocols: list[Nmea | Mavlink] = [self.nmea]
        self._protocols += [self.mavlink] if self.mavlink else []

    def feed(self, chunk: bytes) -> list[NavigationReading]:
        for protocol in self._protocols:
            if found := [each for each in protocol.feed(chunk) if _is_sane(each.values)]:
                self._protocols, self.trouble = [protocol], ""
                return found
        return []


def _is_sane(values: dict[str, float]) -> bool:
    no_fix = values.get("lat") == 0 == values.get("lon")
    return not no_fix and all(abs(value) <= LIMITS[key] for key, value in values.items())


class Mavlink:
    """Follows the first sender of a position, as a gimbal or a second aircraft may share a link."""

    def __init__(self) -> None:
        dialect = require("pymavlink.dialects.v20.common", "autopilot", "--navigation")
        self._parser = dialect.MAVLink(None)
        self._parser.robust_parsing = True
        self._sender: tuple[int, int] | None = None
        self._has_euler = False
        self.take_off_height: float | None = None

    def feed(self, chunk: bytes) -> Iterator[NavigationReading]:
        for message in self._parser.parse_buffer(chunk) or ():
            kind = message.get_type()
            sender = message.get_srcSystem(), message.get_srcComponent()
            if kind == "GLOBAL_POSITION_INT":
                self._sender = self._sender or sender
            if sender == self._sender and (values := self._values(kind, message)):
                yield NavigationReading(message.time_boot_ms / 1e3 or None, values)

    def _values(self, kind: str, message: Any) -> dict[str, float] | None:
        if kind == "GLOBAL_POSITION_INT":
            if message.lat or message.lon:
                self.take_off_height = (message.alt - message.relative_alt) / 1e3
            return {"lat": message.lat / 1e7, "lon": message.lon / 1e7, "alt": message.alt / 1e3}
        if kind == "ATTITUDE":
            self._has_euler = True
            return {key: math.degrees(getattr(message, key)) for key in ANGLES}
        if kind == "ATTITUDE_QUATERNION" and not self._has_euler:
            parts = np.array([[message.q1], [message.q2], [message.q3], [message.q4]])
            return {key: float(angle[0]) for key, angle in euler_angles(parts).items()}
        return None


class Nmea:
    """A plain GPS has no attitude. The aircraft is then taken to fly level, along its course."""

    def __init__(self) -> None:
        self._rest = b""
        self.fixes = 0
        self._has_attitude = False
        self._has_heading = False
        self._yaw: float | None = None
        self._anchor: dict[str, float] | None = None
        self.assumes_level = False

    def feed(self, chunk: bytes) -> Iterator[NavigationReading]:
        *lines, rest = re.split(rb"[\r\n]+|(?=\$)", self._rest + chunk)
        if re.search(rb"\*[0-9A-Fa-f]{2}$", rest):  # a datagram need not end its line
            lines, rest = [*lines, rest], b""
        self._rest = rest[-_LONGEST_SENTENCE:]
        for line in lines:
            with contextlib.suppress(ValueError):
                # Without its checksum, a sentence that the link has cut short may read as well.
                if (sentence := parse_sentence(line.decode("latin-1"))) and sentence.checked:
                    yield from self._readings(sentence.time, sentence.values)

    def _readings(
        self, time: float | None, values: dict[str, float]
    ) -> Iterator[NavigationReading]:
        if "yaw" in values:
            self._yaw, self._has_heading = values["yaw"], True
        if "roll" in values and "pitch" in values and self._yaw is not None:
            self._has_attitude, self.assumes_level = True, False
            yield NavigationReading(time, {key: values.get(key, self._yaw) for key in ANGLES})
        if all(key in values for key in POSITION):
            yield NavigationReading(time, {key: values[key] for key in POSITION})
            self.fixes += 1
            self._follow_course(values)
            no_attitude = not self._has_attitude and self.fixes > _FIXES_BEFORE_LEVEL
            if no_attitude and self._yaw is not None:
                self.assumes_level = True
                yield NavigationReading(time, {"roll": 0.0, "pitch": 0.0, "yaw": self._yaw})

    def _follow_course(self, fix: dict[str, float]) -> None:
        self._anchor = anchor = self._anchor or fix
        per_north, per_east = metres_per_degree(fix["lat"])
        north = (fix["lat"] - anchor["lat"]) * per_north
        east = ((fix["lon"] - anchor["lon"] + 180) % 360 - 180) * per_east
        if not self._has_heading and math.hypot(north, east) > _MIN_MOVE:
            self._anchor = fix
            self._yaw = math.degrees(math.atan2(east, north))
