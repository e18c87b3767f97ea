"""A recorder's files, one after another, as one flight."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.cubes.envi import EnviCube
from ....formats.errors import SwathError
from ....formats.run.folder import TIMES, TIMES_BYTES
from ..base import Received, Source, Times
from ..file import copy_metadata
from .finding import PartFinder
from .headers import own_header
from .ledger import LEDGER, LedgerEntry, append_to_ledger, read_ledger, write_ledger
from .part import Part
from .start import await_recorder
from .watcher import Watcher

log = logging.getLogger(__name__)

# A recorder may empty its buffers into a file after it has begun the next.
_CLOSING_SECONDS = 0.5
_UNFINISHED_SECONDS = 5.0  # for a file that ends within a line, or short of what its header says


class FollowedSource(Source):
    """A flight on disk, which ends once no file has appeared or grown for `wait` seconds.

    A line arrives when it is seen on disk. Its stamp is 0, or UNTIMED if nobody saw it appear.
    """

    def __init__(self, name: str, header: Path | None, wait: float) -> None:
        self._finder = PartFinder(name)
        self._wait = wait
        files, self._header = await_recorder(self._finder, name, header, wait)
        self.name = str(files[0]) if self._finder.single else name
        self.path = files[0]
        with self._open(files[0]) as cube:
            copy_metadata(cube, self)
            if cube.scaling:
                message = "%s: declares %s, but --follow uses its stored numbers"
                log.warning(message, self._header.path, cube.scaling)
        self._cube: EnviCube | None = None
        self._first = self._next = 0  # the current file's first line, and the next one due
        self._claimed = 0
        self._outage: str | None = None
        self._folder: Path | None = None
        self._ledger: list[LedgerEntry] = []
        self._earlier_times = np.zeros((0, 2))
        self._watcher = Watcher(self._finder, files, self._header.layout)

    @property
    def frame(self) -> str:
        """What a resumed run must find unchanged. The ledger tells the files apart."""
        return repr((self.samples, self.bands, self.dtype.name, self.ignore_value, self.bad_bands))

    def keep_ledger(self, folder: Path) -> None:
        """Note in the RUN `folder` where each file begins, and let `seek` go by earlier notes."""
        self._folder = folder
        self._ledger = read_ledger(folder)

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        watcher = self._watcher
        deadline = time.monotonic() + timeout
        with watcher.changed:
            while self._part.lines <= self._next - self._first:
                watcher.check()
                if self.lines is not None:
                    return None
                if not self._move_on():
                    if (left := deadline - time.monotonic()) <= 0:
                        return Received(self._next, 0)
                    watcher.changed.wait(min(left, 0.05))
            part = self._part
            row = self._next - self._first
            count = min(len(out), part.lines - row)
            part.fill_times(row, times[:count])
        cube = self._cube or self._enter(part)
        cube.lines = row + count
        cube.read_into(row, out[:count])
        self._restore_times(times[:count])
        self._next += count
        outage, self._outage = self._outage, None
        return Received(self._next - count, count, outage)

    def seek(self, line: int) -> None:
        if line and self._folder and not (self._ledger or self._finder.single):
            cause = f"has lost its {LEDGER}, so nothing says which files it has read"
            raise SwathError(self._folder, cause, "Name a new folder.")
        with self._watcher.changed:
            self._leave()
            parts = self._watcher.parts
            index, first = self._place_by_ledger(line) if self._ledger else (0, 0)
            while index + 1 < len(parts) and first + parts[index].room <= line:
                index, first = index + 1, first + parts[index].room
            if first + parts[index].room < line:
                cause = f"has {first + parts[index].room} lines, and the run had reached {line}"
                raise SwathError(self.name, cause, "Put its files back, or name a new folder.")
            self._watcher.current = index
            self._first = first
            self._next = line
            self.lines = None
        if self._folder:
            write_ledger(self._folder, self._ledger)
            if (path := self._folder / TIMES).exists():
                values = np.fromfile(path, offset=min(line * TIMES_BYTES, path.stat().st_size))
                self._earlier_times = values[: len(values) // 2 * 2].reshape(-1, 2)

    def close(self) -> None:
        self._watcher.close()
        self._leave()

    @property
    def _part(self) -> Part:
        return self._watcher.parts[self._watcher.current]

    def _open(self, path: Path) -> EnviCube:
        header = self._header
        return EnviCube(path, header.fields, header.layout, path.open("rb", buffering=0))

    def _enter(self, part: Part) -> EnviCube:
        header = own_header(part.path, self._header)
        self._claimed = header.lines if header else 0
        self._cube = self._open(part.path)
        part.held = self._cube.file
        if self._folder and not (self._ledger and self._ledger[-1].first_line >= self._first):
            self._ledger.append(LedgerEntry(part.path.name, self._first, part.digest()))
            append_to_ledger(self._folder, self._ledger[-1])
        if self._next == self._first and not self._finder.single:
            self.announce("note", f"reading {part.path.name}", self._first)
        return self._cube

    def _leave(self) -> None:
        if self._cube:
            self._part.held = None
            self._cube.close()
        self._cube = None
        self._claimed = 0

    def _move_on(self) -> bool:
        """Leave a fully read file if the recorder has left it. Return whether anything changed."""
        if self._is_left() is None:
            return False
        self._watcher.refresh()
        if (last := self._is_left()) is None:
            return True
        part = self._part
        part.seal(last)
        if part.lines > self._next - self._first:
            return True
        header = own_header(part.path, self._header)  # it may have come last
        short = header is not None and part.is_full and header.lines > part.lines
        if part.spare:
            log.warning("%s: ends with %d bytes of an unfinished line", part.path, part.spare)
        self._check_finished(0 if last else self._watcher.current - 1)
        if last:
            self._finish()
            return True
        if part.lines and (part.spare or short):
            self._outage = f"{part.path.name} was cut short"
        self._leave()
        self._watcher.current, self._first = self._watcher.current + 1, self._next
        if orphan := self._finder.orphan_between(part.path, self._part.path):
            self._outage = f"{orphan.name} has no data file"
        return True

    def _is_left(self) -> bool | None:
        """Return None while the current file may grow, or else whether it is the flight's last."""
        now = time.monotonic()
        part = self._part
        later = self._watcher.parts[self._watcher.current + 1 :]
        if now - max(each.changed for each in (part, *later)) >= self._wait:
            return not any(each.room for each in later)
        unfinished = part.spare or not part.lines or self._claimed > part.lines
        rest = _UNFINISHED_SECONDS if unfinished else _CLOSING_SECONDS
        begun = min((each.begun for each in later), default=np.inf)
        return False if now - max(part.changed, begun) >= rest else None

    def _check_finished(self, start: int) -> None:
        for part in self._watcher.parts[max(start, 0) : self._watcher.current]:
            if part.has_grown():
                cause = "grew after the next file had been begun, so later lines are misplaced"
                fix = "Follow one recorder's files only. Run these again once they are finished."
                raise SwathError(part.path, cause, fix)

    def _finish(self) -> None:
        self.lines = self._next
        message = f"nothing has been written for {self._wait:g} s; taking the flight as ended"
        self.announce("note", message)
        if self._finder.single and (series := self._finder.later_namesake(self._part.path)):
            message = "%s was not read. To take the series as one flight, follow '%s'"
            log.warning(message, *series)

    def _place_by_ledger(self, line: int) -> tuple[int, int]:
        """Return the index and first line of the file with `line`. Earlier ones need not exist."""
        start = max(i for i, entry in enumerate(self._ledger) if not i or entry.first_line <= line)
        parts = [(i, part) for i, part in enumerate(self._watcher.parts) if part.room]
        entries = self._ledger[start:]
        while parts and not _matches(parts[0][1], entries[0]):
            del parts[0]
        first = entries[0].first_line
        for number, entry in enumerate(entries):
            if number >= len(parts) or not _matches(parts[number][1], entry, first):
                cause = f"no longer has {entry.file} as it was, at line {entry.first_line}"
                fix = "Resume with the files that the run began with, or name a new folder."
                raise SwathError(self.name, cause, fix)
            first += parts[number][1].room
        return parts[0][0], entries[0].first_line

    def _restore_times(self, times: Times) -> None:
        """Give lines that a resumed run reads again the times at which they were first seen."""
        if not len(self._earlier_times):
            return
        earlier, self._earlier_times = np.split(self._earlier_times, [len(times)])
        known = np.flatnonzero((earlier[:, 0] > 0) & (earlier[:, 1] == 0))
        times[known] = earlier[known] - (time.time() - time.monotonic(), 0)


def _matches(part: Part, entry: LedgerEntry, first: int | None = None) -> bool:
    same_place = first in (None, entry.first_line)
    return same_place and part.path.name == entry.file and part.digest() == entry.sha256
