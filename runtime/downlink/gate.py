"""Decides which datagrams belong to the flight that is being received, each once."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

from .datagram import BadDatagramError, DatagramHeader

WINDOW = 1024  # datagrams by which one may be overtaken
OTHER_FLIGHT = "from another flight"


@dataclass
class ReplayFilter:
    max_age: float | None
    """Seconds. It keeps out a recording of an earlier flight, and is None without a key."""
    flight: tuple[int, int, int] | None = None
    """Its id, samples and classes."""
    newest: int = -1
    _seen: int = field(init=False)  # bit k: whether number `newest - k` has come

    def __post_init__(self) -> None:
        self._seen = (1 << WINDOW) - 1 if self.flight else 0

    def check(self, header: DatagramHeader) -> None:
        if (header.flight, header.samples, header.classes) != self.flight:
            if self.max_age is not None and abs(time.time() - header.sent) > self.max_age:
                raise BadDatagramError("replayed, or the two clocks differ by more than --max-age")
            if self.flight:
                raise BadDatagramError(OTHER_FLIGHT)
        behind = self.newest - header.number
        if behind >= WINDOW or (behind >= 0 and self._seen >> behind & 1):
            raise BadDatagramError("repeated or replayed")

    def admit(self, header: DatagramHeader) -> None:
        """Mark a datagram as received. Call this only once all of it has proved valid."""
        self.flight = header.flight, header.samples, header.classes
        if (ahead := header.number - self.newest) > 0:
            self._seen = (self._seen << min(ahead, WINDOW)) % (1 << WINDOW)
            self.newest = header.number
        self._seen |= 1 << (self.newest - header.number)
