"""Positions and attitudes from a live stream of NMEA sentences."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterator

from ....formats.navigation.clocks import DAY
from ....formats.navigation.nmea import parse_sentence
from ....formats.navigation.trajectory import ANGLES, POSITION
from ...geometry.level import metres_per_degree
from ..readings import NavigationReading

_LONGEST_SENTENCE = 512
_FIXES_BEFORE_LEVEL = 2  # with no attitude between them
_MIN_MOVE = 1.0  # metres, for a course


class Nmea:
    """A plain GPS has no attitude. The aircraft is then taken to fly level, along its course."""

    def __init__(self) -> None:
        self._rest = b""
        self._time: float | None = None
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
                    yield from self._readings(self._counted_on(sentence.time), sentence.values)

    def _counted_on(self, time: float | None) -> float | None:
        """Return a time of day so that it goes on rising past midnight."""
        if time is not None:
            time += 0 if self._time is None else DAY * round((self._time - time) / DAY)
            self._time = time
        return time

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
