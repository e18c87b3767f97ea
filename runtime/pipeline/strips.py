"""Encoded strips on their way from ingest to inference. This is where overload is shed."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.buffers import Zeros, aligned_zeros
from .stage import AbandonedError

FILE_LINES = 32
LIVE_BYTES = 48 << 20
MAX_STRIPS = 4096
MIN_STRIPS = 3  # one being filled, one waiting, one in inference


@dataclass(eq=False)
class Strip:
    """Starts a multiple of its height after `origin`, so a gap or a resume keeps the grid.

    One of no lines only says that the stretch ends before line `first`.
    """

    lines: NDArray[Any]
    valid: NDArray[np.bool_]
    arrival: NDArray[np.float64]
    """NaN for a line that is missing."""
    first: int = 0
    count: int = 0
    queued: float = 0.0
    origin: int = 0
    """The first line of the flight, or the first after the last outage."""
    novelty: NDArray[np.uint8] | None = None


class StripQueue:
    """With `max_delay` (a live source), strips that wait too long or fill the queue are skipped.

    All the waiting ones go at once. That restores the latency in one step, and leaves long
    unbroken stretches rather than many short ones, each with edges and a start-up cost.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        dtype: np.dtype[Any],
        max_delay: float | None,
        zeros: Zeros = aligned_zeros,
        on_skipped: Callable[[int, int], None] = lambda first, count: None,
    ) -> None:
        height, samples, bands = shape
        fitting = LIVE_BYTES // (height * (samples * (bands * dtype.itemsize + 1) + 8))
        wanted = min(fitting, MAX_STRIPS if max_delay is not None else FILE_LINES // height)
        count = max(wanted, MIN_STRIPS)
        lines = zeros((count, *shape), dtype)
        valid = zeros((count, height, samples), np.dtype(bool))
        self._free = list(map(Strip, lines, valid, np.zeros((count, height))))
        self._waiting: deque[Strip] = deque()
        self._max_delay, self._on_skipped = max_delay, on_skipped
        self._end = replace(self._free[0])
        lock = threading.Lock()
        self._ready, self._freed = threading.Condition(lock), threading.Condition(lock)
        self._closed = self._abandoned = False

    def reserve(self, first: int, origin: int) -> Strip:
        with self._freed:
            if not self._free and self._max_delay is not None:
                self._skip(len(self._waiting))
            self._freed.wait_for(lambda: self._free or self._abandoned)
            if self._abandoned:
                raise AbandonedError
            strip = self._free.pop()
        strip.first, strip.count, strip.origin = first, 0, origin
        return strip

    def put(self, strip: Strip) -> None:
        strip.queued = time.monotonic()
        with self._ready:
            self._waiting.append(strip)
            self._ready.notify()

    def end_stretch(self, line: int) -> None:
        self.put(replace(self._end, first=line))

    def take(self, wait: bool = True) -> Strip | None:
        with self._ready:
            self._ready.wait_for(lambda: self._waiting or self._closed or not wait)
            if not self._waiting or self._abandoned:
                return None
            # Once the source has ended nothing is gained by skipping.
            limit = None if self._closed else self._max_delay
            if limit is not None and time.monotonic() - self._waiting[0].queued > limit:
                self._skip(len(self._waiting) - 1)
            return self._waiting.popleft()

    def release(self, strip: Strip) -> None:
        with self._freed:
            self._free.append(strip)
            self._freed.notify()

    def close(self) -> None:
        with self._ready:
            self._closed = True
            self._ready.notify()

    def abandon(self) -> None:
        with self._freed:
            self._abandoned = True
            self._freed.notify()

    def _skip(self, count: int) -> None:
        for _ in range(count):
            if (strip := self._waiting.popleft()).count:
                self._on_skipped(strip.first, strip.count)
                self._free.append(strip)
