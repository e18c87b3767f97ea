"""times.img: when each line arrived, by the system clock as it was last set."""

from __future__ import annotations

import threading
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ....formats.cubes.growing_image import GrowingImage, writing
from ....formats.run.folder import TIMES_BYTES
from ....formats.run.times import STEP_SECONDS
from ...clock import SystemClock, time_asleep
from .event_log import EventLog

MAX_WAITING = 1 << 16  # batches, while the disk takes none
_PIECE = 1 << 18  # lines corrected at a time


class TimesWriter:
    """Arrivals are taken on the monotonic clock, so a step of the system clock is one constant.

    `add` never touches the disk. Without an `image`, steps are only logged.
    """

    def __init__(self, image: GrowingImage | None, events: EventLog) -> None:
        self._image, self._events = image, events
        self._kept = image.lines if image else 0
        self._clock = SystemClock()
        self._asleep = time_asleep()
        self._waiting: deque[tuple[int, NDArray[np.float64]]] = deque(maxlen=MAX_WAITING)
        self._writing = threading.Lock()
        self._step = 0.0  # of the system clock, which the `_unshifted` lines have yet to follow
        self._unshifted = range(0)
        self._piece: NDArray[np.float64] | None = None

    def add(self, first: int, times: NDArray[np.float64]) -> None:
        known = max(self._kept - first, 0)
        if self._image and known < len(times):
            self._waiting.append((first + known, times[known:].copy()))

    def commit(self) -> None:
        """Write the queued times. If the disk refuses, raise SwathError and keep them queued."""
        with self._writing:
            self._follow_clock()
            if self._image:
                for _ in range(len(self._waiting)):
                    first, times = self._waiting[0]
                    self._image.write(
                        first, times + np.array([self._clock.epoch + self._asleep, 0])
                    )
                    self._waiting.popleft()
                self._image.commit()

    def finish(self, lines: int) -> None:
        """Finish the image with a row for each of `lines`, even those lost at the very end."""
        self.commit()
        if self._image:
            self._image.lines = max(self._image.lines, lines)
            self._image.finish()

    def _follow_clock(self) -> None:
        self._finish_step()
        # A suspended computer's monotonic clock stands still, and the earlier times stay right.
        if (asleep := time_asleep()) >= self._asleep + STEP_SECONDS:
            self._asleep = asleep
        if step := self._clock.step():
            self._clock.epoch += step
            self._step = step
            self._unshifted = range(self._kept, self._image.lines if self._image else 0)
            self._finish_step()

    def _finish_step(self) -> None:
        """Move the times so far by the step. If the disk refuses, the next call goes on."""
        if not self._step:
            return
        if image := self._image:
            while lines := self._unshifted[:_PIECE]:
                if self._piece is None:
                    with writing(image.path):
                        offset = lines.start * TIMES_BYTES
                        self._piece = np.fromfile(image.path, count=2 * len(lines), offset=offset)
                    self._piece[::2] += self._step * (self._piece[::2] != 0)  # a lost line has none
                image.put(lines.start, self._piece)
                self._piece = None
                self._unshifted = self._unshifted[_PIECE:]
            image.sync()
        message = f"the system clock stepped by {self._step:+.3f} s; the line times now follow it"
        self._events.add("clock", message, seconds=round(self._step, 6))
        self._step = 0.0
