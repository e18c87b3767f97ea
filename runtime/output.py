"""Messages that never hold a run up. Output that nobody reads is dropped, and counted."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, TextIO, TypeVar

T = TypeVar("T")
MAX_WAITING = 1 << 14  # messages
STALLED_SECONDS = 2.0  # at the end, after which output that takes nothing is given up
_PIECE_BYTES = 4096


class Spool(Generic[T]):
    """Passes items to `deliver` on a thread of its own. If too many wait, the oldest are dropped.

    `deliver` gets a few items at a time, and the number that were dropped just before them.
    """

    def __init__(self, deliver: Callable[[list[T], int], None]) -> None:
        self._deliver = deliver
        self._waiting: deque[T] = deque(maxlen=MAX_WAITING)
        self._changed = threading.Condition()
        self._dropped = 0
        self._closed = False
        self.progress = 0
        """Rises whenever something has been delivered."""
        self._thread = threading.Thread(target=self._work, name="swath-output", daemon=True)
        self._thread.start()

    def put(self, item: T) -> None:
        with self._changed:
            self._dropped += len(self._waiting) == MAX_WAITING
            self._waiting.append(item)
            self._changed.notify()

    def close(self) -> None:
        """Wait for what is left, for as long as it is being taken."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        before = None
        while self._thread.is_alive() and before != self.progress:
            before = self.progress
            self._thread.join(STALLED_SECONDS)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                items = [self._waiting.popleft() for _ in range(min(len(self._waiting), 64))]
                dropped = self._dropped
                self._dropped = 0
            if not items:
                return
            with contextlib.suppress(OSError, ValueError):  # the reader has gone
                self._deliver(items, dropped)
            self.progress += 1


class SpooledStream(io.TextIOBase):
    """Stands in for a text stream, and never makes its writer wait."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._spool = Spool(self._deliver)

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding or "utf-8"

    def write(self, text: str) -> int:
        self._spool.put(text)
        return len(text)

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    def close(self) -> None:
        if not self.closed:
            self._spool.close()
            super().close()

    def _deliver(self, texts: list[str], dropped: int) -> None:
        text = "".join([_dropped_note(dropped) + "\n"] * (dropped > 0) + texts)
        if not isinstance(self._stream, io.TextIOWrapper) or not _has_descriptor(self._stream):
            self._stream.write(text)
            return
        # Past the stream's buffer: a thread stuck inside that would keep the process from ending.
        rest = text.encode(self.encoding, "backslashreplace")
        while rest:
            select.select([], [self._stream], [])
            with contextlib.suppress(BlockingIOError):
                rest = rest[os.write(self._stream.fileno(), rest[:_PIECE_BYTES]) :]
                self._spool.progress += 1


def _has_descriptor(stream: TextIO) -> bool:
    with contextlib.suppress(OSError):
        return stream.fileno() >= 0
    return False


def _dropped_note(count: int) -> str:
    return f"{count} messages were dropped, as the output was not being read"


@contextlib.contextmanager
def spooled_streams() -> Iterator[None]:
    """Spool standard output and standard error. This is for a program, not for a library."""
    with contextlib.ExitStack() as stack:
        for name in "stdout", "stderr":
            if stream := getattr(sys, name):
                stream.flush()
                stack.callback(setattr, sys, name, stream)
                setattr(sys, name, stack.enter_context(SpooledStream(stream)))
        yield


class _SpooledLog(logging.Filter):
    """Takes the records of Swath's loggers, and hands them on from the spool's thread."""

    def __init__(self) -> None:
        super().__init__()
        self.spool = Spool(self._deliver)

    def filter(self, record: logging.LogRecord) -> bool:
        self.spool.put(record)
        return False

    def _deliver(self, records: list[logging.LogRecord], dropped: int) -> None:
        if dropped:
            logging.getLogger(__name__).warning("%s", _dropped_note(dropped))
        for record in records:
            logging.getLogger(record.name).callHandlers(record)


@contextlib.contextmanager
def spooled_log() -> Iterator[None]:
    """Keep the handlers of a user's program from holding up the threads that log."""
    spooled = _SpooledLog()
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("swath.")]
    loggers = [logging.getLogger(name) for name in names if name != __name__]
    for each in loggers:
        each.addFilter(spooled)
    try:
        yield
    finally:
        for each in loggers:
            each.removeFilter(spooled)
        spooled.spool.close()


@contextlib.contextmanager
def errors_only(package: str = "swath") -> Iterator[None]:
    """Keep back the notes and warnings of Swath, or of one `package` in it."""
    logger = logging.getLogger(package)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
