"""Positions and attitudes from a stream of MAVLink or NMEA, whichever it turns out to be."""

from __future__ import annotations

from ....formats.errors import SwathError
from ....formats.navigation.trajectory import LIMITS
from ..readings import NavigationReading
from .mavlink import Mavlink
from .nmea import Nmea


class Decoder:
    def __init__(self, system: int | None = None) -> None:
        """`system` is the MAVLink system to follow, if that is not left to `Mavlink`."""
        self.nmea = Nmea()
        self.mavlink = None
        self._missing = ""
        try:
            self.mavlink = Mavlink(system)
        except SwathError as error:
            self._missing = f"if it is MAVLink, {error.cause}. {error.fix}"
        self._protocols: list[Nmea | Mavlink] = [self.nmea]
        self._protocols += [self.mavlink] if self.mavlink else []

    @property
    def trouble(self) -> str:
        """What may explain a lack of readings, and what to do about it."""
        if self._protocols == [self.nmea] and self.nmea.fixes:
            return ""
        return self.mavlink.trouble if self.mavlink else self._missing

    def feed(self, chunk: bytes) -> list[NavigationReading]:
        for protocol in self._protocols:
            if found := [each for each in protocol.feed(chunk) if _is_sane(each.values)]:
                self._protocols = [protocol]
                return found
        return []


def _is_sane(values: dict[str, float]) -> bool:
    no_fix = values.get("lat") == 0 == values.get("lon")
    return not no_fix and all(abs(value) <= LIMITS[key] for key, value in values.items())
