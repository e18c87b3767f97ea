"""One of a recorder's files: how many of its lines are written, and when they appeared."""

import contextlib
import errno
import hashlib
import math
import os
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ....formats.cubes.envi.layout import DataLayout
from ....formats.errors import SwathError
from ....formats.run.times import UNTIMED
from ..base import Times

_OWN_FILE = "Give each recording a file of its own."


@dataclass(frozen=True)
class Growth:
    """A sighting: lines up to `stop` were there at `seen`, on the monotonic clock."""

    stop: int
    seen: float
    period: float = 0
    stamp: float = UNTIMED


class Pace:
    """The recent line rate, at which the lines of a recorder's burst are spread back in time."""

    def __init__(self) -> None:
        self._last = time.monotonic()
        self._recent: deque[tuple[float, int]] = deque(maxlen=15)

    def period(self, now: float, lines: int) -> float:
        seconds = now - self._last
        self._last = now
        self._recent.append((seconds, lines))
        # The longest waits may be pauses, which say nothing of the rate.
        usual = sorted(self._recent, key=lambda step: step[0] / step[1])
        middle = usual[(len(usual) - 1) // 2]
        return min(seconds / lines, middle[0] / middle[1])


class Part:
    def __init__(self, path: Path, layout: DataLayout) -> None:
        self.path = path
        self._layout = layout
        self.lines = self.room = self.spare = 0
        """The lines known to be written; those that the size allows; the bytes left over."""
        self.changed = time.monotonic()
        self.begun = math.inf
        """When it first held a line."""
        self.held: IO[bytes] | None = None
        """The reader's handle, which outlasts the file's name."""
        self._state: tuple[int, int] | None = None
        self._growth: deque[Growth] = deque()

    def look(self, pace: Pace | None) -> None:
        """Count the lines written so far. Without a `pace`, new lines are of unknown age."""
        status = self._status()
        if (state := (status.st_size, status.st_mtime_ns)) == self._state and self.is_full:
            return
        now = time.monotonic()
        layout = self._layout
        self.room, self.spare = divmod(max(status.st_size - layout.offset, 0), layout.line_bytes)
        if self.room < self.lines:
            cause = f"shrank from {self.lines} lines to {self.room}"
            raise SwathError(self.path, cause, _OWN_FILE)
        lines = self._written(appended=self._state is None or self._state[0] != status.st_size)
        if state != self._state or lines > self.lines:
            self._state, self.changed = state, now
        if lines > self.lines:
            period = pace.period(now, lines - self.lines) if pace else 0
            self._growth.append(Growth(lines, now, period, stamp=0 if pace else UNTIMED))
            self.lines = lines
            self.begun = min(self.begun, now)

    def has_grown(self) -> bool:
        """Tell whether the file has gained a line since the last look."""
        try:
            size = self.path.stat().st_size
        except FileNotFoundError:
            return False
        return size >= self._layout.offset + (self.room + 1) * self._layout.line_bytes

    @property
    def is_full(self) -> bool:
        return self.lines == self.room

    def seal(self, last: bool) -> None:
        """Accept the lines that were held back, now that the recorder has left the file.

        Space at the end of the `last` file that was never written to is not part of the flight.
        """
        lines = min(self.room, self._touched()) if last and not self.is_full else self.room
        if lines > self.lines:
            self._growth.append(Growth(lines, time.monotonic()))
            self.lines = lines

    def fill_times(self, first: int, times: Times) -> None:
        """Fill in the times of the lines from `first`. Calls must ask for rising lines."""
        done = 0
        while done < len(times):
            while self._growth[0].stop <= first + done:
                self._growth.popleft()
            growth = self._growth[0]
            stop = min(growth.stop - first, len(times))
            early = (growth.stop - 1 - first - np.arange(done, stop)) * growth.period
            times[done:stop, 0] = growth.seen - early
            times[done:stop, 1] = growth.stamp
            done = stop

    def digest(self) -> str:
        """Hash the first line, which tells this recording from another of the same name."""
        with self._descriptor() as file:
            return hashlib.sha256(self._content(file, 0)).hexdigest()

    def _status(self) -> os.stat_result:
        if self.held is None:
            return self.path.stat()
        status = os.fstat(self.held.fileno())
        with contextlib.suppress(FileNotFoundError):
            if not os.path.samestat(status, self.path.stat()):
                raise SwathError(self.path, "was replaced while it was being read", _OWN_FILE)
        return status

    @contextlib.contextmanager
    def _descriptor(self) -> Iterator[int]:
        with contextlib.nullcontext(self.held) if self.held else self.path.open("rb", 0) as file:
            yield file.fileno()

    def _content(self, file: int, line: int) -> bytes:
        """Read a line, without the zeros that it ends in."""
        size = self._layout.line_bytes
        return os.pread(file, size, self._layout.offset + line * size).rstrip(b"\0")

    def _written(self, appended: bool) -> int:
        """Count the whole lines. A file whose size was set in advance ends in zeros.

        Its size then says nothing. A recorder writes in order, so a line is whole once any later
        byte is not zero.
        """
        if self.is_full:
            return self.lines
        with self._descriptor() as file:
            tail = len(self._content(file, self.room - 1))
            # The last line has no later byte, so its own last value must vouch for it.
            if tail > (0 if appended else self._layout.line_bytes - self._layout.stored.itemsize):
                return self.room
            # Blank lines in the middle can mislead the search, but only towards waiting.
            low, high = self.lines, self.room
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if self._content(file, middle) else (low, middle)
            return low

    def _touched(self) -> int:
        """Count the lines up to the hole, if any, in which the file ends."""
        layout = self._layout
        end = 0
        with self._descriptor() as file:
            try:
                while True:
                    start = os.lseek(file, end, os.SEEK_DATA)
                    end = os.lseek(file, start, os.SEEK_HOLE)
            except OSError as error:
                if error.errno != errno.ENXIO:
                    return self.room
            lines = math.ceil(max(end - layout.offset, 0) / layout.line_bytes)
            if end >= layout.offset + self.room * layout.line_bytes:
                return self.room
            # Holes begin at a whole block, which may lie some blank lines after the last real one.
            while lines > self.lines and not self._content(file, lines - 1):
                lines -= 1
        return lines
