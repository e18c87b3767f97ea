"""Raw lines on their way from the source to ingest and the recorder, without a copy."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.buffers import Zeros, aligned_zeros
from .stage import AbandonedError

BLOCK_BYTES = 3 << 19
FILE_BLOCK_BYTES = 6 << 20  # each hand-over costs as much as ingesting half a megabyte
LIVE_BYTES = 32 << 20
RECORDING_BYTES = 96 << 20  # rides out a pause of the disk
MAX_BLOCKS = 4096
MIN_BLOCKS = 4  # one for the source and for each reader, and one spare


@dataclass(eq=False)
class LineBlock:
    lines: NDArray[Any]
    times: NDArray[np.float64]
    """Per line: its arrival on the monotonic clock, and the camera's stamp in seconds or 0."""
    users: int = 0


@dataclass(frozen=True)
class Batch:
    """Consecutive lines, from line number `first` on. One of no lines only wakes its reader."""

    first: int
    lines: NDArray[Any]
    times: NDArray[np.float64]
    block: LineBlock | None


class Reader:
    def __init__(self, lock: threading.RLock) -> None:
        self.waiting: deque[Batch] = deque()
        self.ready = threading.Condition(lock)
        self.lines_missed = 0
        self.on_missed: Callable[[int, int], None] = lambda first, count: None


class Intake:
    """A pool of buffers: a producer calls `reserve` and `commit`, readers `take` and `release`.

    When the buffers are full, a file waits. A live source takes them back from whoever is behind.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        strip: int,
        live: bool,
        record: bool,
        zeros: Zeros = aligned_zeros,
        first_line: int = 0,
    ) -> None:
        line_bytes = shape[0] * shape[1] * dtype.itemsize
        # Four lines share a sweep over the profile's gain table.
        min_lines = 4 if line_bytes <= BLOCK_BYTES else 1
        max_lines = max((BLOCK_BYTES if live else FILE_BLOCK_BYTES) // line_bytes, min_lines)
        lines = -(-strip // -(-strip // max_lines))  # equal parts of a strip
        budget = (RECORDING_BYTES if record else LIVE_BYTES) if live else 0
        count = min(max(budget // (lines * line_bytes), MIN_BLOCKS), MAX_BLOCKS)
        blocks = zeros((count, lines, *shape), dtype)
        times = np.zeros((count, lines, 2))
        # A stack, as the last block used is still in the cache.
        self._free = list(map(LineBlock, blocks, times))
        self._strip, self._live = strip, live
        self._lock = threading.RLock()
        self._freed = threading.Condition(self._lock)
        self.ingest, self.recorder = Reader(self._lock), Reader(self._lock)
        self._readers = [self.ingest, self.recorder] if record else [self.ingest]
        self._block: LineBlock | None = None
        self._published = self._filled = 0
        self.closed = False
        self.next_line = self._origin = first_line
        self.lines_lost = 0
        self.cuts: deque[int] = deque()
        """The lines at which a new stretch starts. Ingest takes them as it gets there."""
        self.on_batch: Callable[[int, NDArray[np.float64]], None] = lambda first, times: None

    def reserve(self) -> tuple[NDArray[Any], NDArray[np.float64]]:
        """Return room for the next lines and their times, ending no later than their strip does."""
        with self._lock:
            while self._block is None and not self.closed:
                if self._free:
                    self._block = self._free.pop()
                    self._published = self._filled = 0
                    self._block.users = 1
                elif self._live:
                    self._reclaim()
                else:
                    self._freed.wait()
            if self._block is None or self.closed:
                raise AbandonedError
            room = slice(self._filled, self._filled + self._left(self.next_line))
            return self._block.lines[room], self._block.times[room]

    def commit(self, first: int, count: int) -> None:
        """Mark the first `count` lines of the reserved room as filled, numbered from `first`."""
        with self._lock:
            if self.closed or self._block is None:
                raise AbandonedError
            if first != self.next_line:
                self.flush()
                self.lines_lost += first - self.next_line
            self._filled += count
            self.next_line = first + count
            ends_strip = count >= self._left(first)
            if ends_strip or self._filled == len(self._block.lines):
                self.flush()
                self._drop(self._block)
                self._block = None

    def cut(self, line: int, now: bool = False) -> None:
        """Start a new stretch at `line`. With `now`, the old one ends without waiting for it."""
        with self._lock:
            if self.closed or self.ingest not in self._readers:
                return
            self.flush()
            self.cuts.append(line)
            self._origin = line
            if now:
                self.ingest.waiting.append(Batch(line, np.zeros(0), np.zeros((0, 2)), None))
                self.ingest.ready.notify()

    def _left(self, line: int) -> int:
        """Count the lines from `line` to the end of its strip."""
        return self._strip - (line - self._origin) % self._strip

    def flush(self) -> None:
        """Hand on what has been committed. Otherwise readers are woken once a block."""
        with self._lock:
            block = self._block
            part = slice(self._published, self._filled)
            if block is None or part.start == part.stop:
                return
            first = self.next_line - (part.stop - part.start)
            batch = Batch(first, block.lines[part], block.times[part], block)
            self._published = self._filled
            self.on_batch(first, batch.times)
            for reader in self._readers:
                block.users += 1
                reader.waiting.append(batch)
                reader.ready.notify()

    def close(self) -> None:
        with self._lock:
            self.flush()
            self.closed = True
            for condition in (self._freed, self.ingest.ready, self.recorder.ready):
                condition.notify_all()

    def take(self, reader: Reader) -> Batch | None:
        """Wait for the next batch, and return it, or None at the end."""
        with self._lock:
            reader.ready.wait_for(lambda: reader.waiting or self.closed)
            return reader.waiting.popleft() if reader.waiting else None

    def release(self, batch: Batch) -> None:
        with self._lock:
            self._drop(batch.block)

    def detach(self, reader: Reader) -> None:
        with self._lock:
            self._readers.remove(reader)
            while reader.waiting:
                self._drop(reader.waiting.popleft().block)

    def _reclaim(self) -> None:
        behind = min((r for r in self._readers if r.waiting), key=lambda r: r.waiting[0].first)
        # Ingest skips to the present; the recording loses as little as it can.
        self._discard(behind, len(behind.waiting) if behind is self.ingest else 1)

    def _discard(self, reader: Reader, batches: int) -> None:
        for _ in range(batches):
            batch = reader.waiting.popleft()
            if count := len(batch.lines):
                reader.lines_missed += count
                reader.on_missed(batch.first, count)
            self._drop(batch.block)

    def _drop(self, block: LineBlock | None) -> None:
        if block is None:
            return
        block.users -= 1
        if block.users == 0:
            self._free.append(block)
            self._freed.notify()
