"""Compares a RUN folder with what the camera sent, and gives back the disk as it goes."""

import ctypes
import os
import time
from collections import Counter
from pathlib import Path

import numpy as np

from ...formats.cubes.growing_image import committed_lines
from ...formats.errors import SwathError
from ...formats.run.events import EventReader
from ...formats.run.folder import CLASSES, RAW, TIMES, TIMES_BYTES
from .camera import FaultyCamera, serial_of

CLOCK_SLACK = 300.0  # seconds; every step is larger, and any delay on a loaded machine smaller
_TURN_SECONDS = 0.1
_PUNCH_HOLE = 0x03  # FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE
_ROWS = 4096


class BreachError(Exception):
    """The run broke a promise."""


class Audit:
    """Trusts only what a power cut would leave: the lines that the headers count."""

    def __init__(self, folder: Path, camera: FaultyCamera, samples: int, bands: int) -> None:
        self._folder, self._camera, self._samples = folder, camera, samples
        self._line = np.empty(samples * bands, np.uint16)
        self._log = EventReader(folder)
        self._excused: set[int] = set()  # from being recorded
        self._blank: list[slice] = []  # excused from being segmented
        self._outages: list[int] = []
        self.events: Counter[str] = Counter()
        self.rows = self.identical = self.accounted = 0
        self.faults: list[str] = []
        self._row, self.serial = -1, camera.serial - 1  # of the last line found

    def advance(self) -> bool:
        """Check some more of the recording, and return whether any is left."""
        raw, size = self._folder / RAW, self._line.nbytes
        end = committed_lines(raw, size)
        self.read_events()  # after the count: a run logs a gap before it counts past it
        if end <= max(self.rows, 1):  # an empty image shows one blank line
            return False
        start = self.rows
        deadline = time.monotonic() + _TURN_SECONDS
        with raw.open("r+b", buffering=0) as file:
            while self.rows < end and time.monotonic() < deadline:
                os.preadv(file.fileno(), [self._line.data], self.rows * size)
                self._check(self.rows)
                self.rows += 1
            _discard(file.fileno(), raw, start * size, self.rows * size)
        return self.rows < end

    def backlog(self) -> int:
        """Return how many bytes of the recording are still to be checked."""
        return (self._folder / RAW).stat().st_size - self.rows * self._line.nbytes

    def read_events(self) -> None:
        for event in self._log.read():
            self.events[event.kind] += 1
            if event.kind in ("lost", "unrecorded"):
                self._excused.update(range(event.line, event.line + event.lines))
            if event.kind in ("lost", "skipped"):
                self._blank.append(slice(event.line, event.line + event.lines))
            if event.kind == "fault":
                self.faults.append(event.message)
            if event.kind == "outage":
                self._outages.append(event.line)

    def _check(self, row: int) -> None:
        excused = row in self._excused
        self._excused.discard(row)
        if excused and not self._line.any():
            return
        camera = self._camera
        serial = serial_of(self._line)
        if serial <= self.serial or not camera.is_line(serial, self._line):
            raise BreachError(
                f"line {row} is not what was sent, and the event log does not say why"
            )
        missing = camera.count(self.serial + 1, serial)
        restarted, paused = (
            any(self.serial < each <= serial for each in cuts)
            for cuts in (camera.restarts, camera.pauses)
        )
        counted_on = self._row >= 0 and not restarted
        if missing >= row - self._row or (counted_on and serial - self.serial != row - self._row):
            raise BreachError(f"lines before line {row} are missing, or have the wrong numbers")
        logged = (self._row < line <= row for line in self._outages)
        if (restarted or paused) and self._row >= 0 and not any(logged):
            raise BreachError(f"the outage before line {row} is not in the event log")
        self._row, self.serial = row, serial
        self.identical += 1
        self.accounted += missing

    def has_caught_up(self) -> bool:
        """Tell whether the last line sent has been dealt with, and the class map reaches it."""
        last = self._row + self._camera.sent[-1] - self.serial
        known = last == self._row or last in self._excused
        return known and committed_lines(self._folder / CLASSES, self._samples) > last

    def close(self, clock: float, landed: bool) -> int:
        """Finish the audit of an ended process. Return how many lines sent were lost with it."""
        while self.advance():
            pass
        self._check_results()
        self._check_times(clock)
        rest = self._camera.count(self.serial + 1)
        if not landed:
            return rest
        if rest > self.rows - self._row - 1 + len(self._excused):
            raise BreachError(f"the last {rest} lines are in neither the recording nor the log")
        self.accounted += rest
        return 0

    def _check_results(self) -> None:
        path = self._folder / CLASSES
        fine = np.zeros(committed_lines(path, self._samples), bool)
        with path.open("rb") as file:
            for top in range(0, len(fine), _ROWS):
                part = fine[top : top + _ROWS]
                rows = np.fromfile(file, np.uint8, len(part) * self._samples)
                part[:] = rows.reshape(len(part), -1).all(axis=1)
        for span in self._blank:
            fine[span] = True
        if len(fine) > 1 and not fine.all():
            raise BreachError(f"row {fine.argmin()} has no classes, and the log does not say why")

    def _check_times(self, clock: float) -> None:
        path = self._folder / TIMES
        times = np.fromfile(path, count=2 * committed_lines(path, TIMES_BYTES)).reshape(-1, 2)
        arrival, stamp = times[times[:, 1] > 0].T
        if len(arrival) < self.identical:
            raise BreachError(f"{self.identical - len(arrival)} recorded lines have no time")
        if (wrong := abs(arrival - clock - stamp) > CLOCK_SLACK).any():
            raise BreachError(f"{wrong.sum()} line times have not followed the clock")


def _discard(descriptor: int, path: Path, start: int, stop: int) -> None:
    start -= start % (1 << 16)  # the block that the last hole ended in
    span = ctypes.c_int64(start), ctypes.c_int64(stop - start)
    library = ctypes.CDLL(None, use_errno=True)
    if stop > start and library.fallocate(descriptor, _PUNCH_HOLE, *span):
        cause = f"cannot have its checked lines discarded: {os.strerror(ctypes.get_errno())}"
        raise SwathError(path, cause, "Give a --folder on ext4, XFS, Btrfs or tmpfs.")
