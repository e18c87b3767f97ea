"""Whole records out of a byte stream that may pause anywhere."""

import contextlib
import fcntl
import os
import select
import stat
import time
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

_PIPE_BYTES = 1 << 20  # the most that Linux grants by default; fewer wake-ups than with 64 KiB

Receive = Callable[[memoryview, float], int]
"""Reads into a buffer, waiting at most so many seconds. 0 is a timeout; the end is EOFError."""


class RecordReader:
    def __init__(self, receive: Receive) -> None:
        self._receive = receive
        self._kept = b""
        self.unfinished = 0
        """How many bytes of the current record have arrived."""

    def fill(self, record: memoryview, deadline: float) -> bool:
        """Read straight into `record` and tell if it is whole. Only a timeout costs a copy."""
        record[: len(self._kept)] = self._kept
        while True:
            wait = max(deadline - time.monotonic(), 0)
            self.unfinished += self._receive(record[self.unfinished :], wait)
            if self.unfinished == len(record):
                self._kept, self.unfinished = b"", 0
                return True
            if time.monotonic() >= deadline:
                self._kept = bytes(record[: self.unfinished])
                return False


def bytes_of(array: NDArray[Any]) -> memoryview:
    return array.data.cast("B")


class Inlet:
    """The reading end of a pipe, with room to look ahead and to put bytes back."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._ahead = bytearray()
        self.is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self.ended = False
        """Whether the writer has gone. Bytes that were looked at may be left."""
        self._poll = select.poll()
        self._poll.register(descriptor, select.POLLIN)
        with contextlib.suppress(OSError, AttributeError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def receive(self, into: memoryview, wait: float) -> int:
        if count := min(len(into), len(self._ahead)):
            into[:count] = self._ahead[:count]
            self.skip(count)
            return count
        if not self.ended and self._poll.poll(wait * 1000):
            count = os.readv(self._descriptor, [into])
            self.ended = count == 0
        if self.ended:
            raise EOFError
        return count

    def peek(self, count: int, deadline: float) -> bytes:
        """Return the next `count` bytes, or as many as have come by `deadline`."""
        while len(self._ahead) < count and not self.ended:
            if not self._poll.poll(max(deadline - time.monotonic(), 0) * 1000):
                break
            more = os.read(self._descriptor, count - len(self._ahead))
            self._ahead += more
            self.ended = not more
        return bytes(self._ahead[:count])

    def skip(self, count: int) -> None:
        del self._ahead[:count]

    def put_back(self, data: bytes) -> None:
        self._ahead[:0] = data
