"""Framed lines on a pipe. There is no connection to break, so damage is searched past."""

import time
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ....formats.errors import SwathError
from ..base import Received, Source, Times
from ..numbering import Numbering
from ..records import Inlet, RecordReader, bytes_of
from . import framing

# A line is whole if the next record follows it. That comes at once after a short line, whose
# payload has swallowed the start of it; after this long, the payload is searched instead.
_NEXT_SECONDS = 0.05
_SEARCH_BYTES = 1 << 16
_MAX_GARBLED_FRAMES, _MAX_GARBLED_BYTES = 16, 1 << 20


def is_framed(inlet: Inlet, deadline: float) -> bool | None:
    """Tell whether the pipe begins with a greeting, or return None until enough has come."""
    for count in range(1, len(framing.OPENING) + 1):
        lead = inlet.peek(count, deadline)
        if len(lead) < count:
            return False if inlet.ended else None
        if not framing.OPENING.startswith(lead):
            return False
    return True


def peek_greeting(inlet: Inlet, subject: str, deadline: float) -> bytes | None:
    fixed = inlet.peek(framing.GREETING.size, deadline)
    if len(fixed) < framing.GREETING.size:
        return None
    size = len(fixed) + framing.wavelength_bytes(fixed, subject)
    return whole if len(whole := inlet.peek(size, deadline)) == size else None


class FramedPipe(Source):
    name = "standard input"

    def __init__(self, inlet: Inlet, greeting: bytes, live: bool) -> None:
        """Take over `inlet`, which begins with `greeting`."""
        inlet.skip(len(greeting))
        self._inlet = inlet
        self._payloads = RecordReader(inlet.receive)
        self.live = live
        self._greeting = sent = framing.unpack_greeting(greeting, self.name)[0]
        self.samples, self.bands, self.dtype = sent.samples, sent.bands, sent.dtype
        self.wavelengths_nm, self.ignore_value = sent.wavelengths_nm, sent.ignore_value
        self._size = sent.samples * sent.bands * sent.dtype.itemsize
        self._line = framing.RECORD.pack(framing.LINE, self._size, 0, 0)[:8]
        self._done = framing.RECORD.pack(framing.DONE, 0, 0, 0)[:8]
        self._numbering = Numbering(self)
        self._greeting_bytes = len(greeting)
        self._record = b""  # read, with its payload still to come
        self._garbled = 0  # bytes since the last whole line

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        deadline = time.monotonic() + timeout
        while self.lines is None:
            if not self._record:
                self._next_record(deadline)
            if self._record and (received := self._receive(bytes_of(out[0]), times, deadline)):
                return received
            if self.lines is None and time.monotonic() >= deadline:
                return Received(self._numbering.next_line, 0)
        return None

    def counters(self) -> Mapping[str, int]:
        return dict(self._numbering.counters)

    def close(self) -> None:
        """Leave standard input open, as it is the process's own."""

    def _next_record(self, deadline: float) -> None:
        inlet, numbering = self._inlet, self._numbering
        record = inlet.peek(framing.RECORD.size, deadline)
        if len(record) < framing.RECORD.size:
            if inlet.ended and (record or self._garbled):
                cause = f"ended within line {numbering.next_line}, or in bytes that are no record"
                raise SwathError(self.name, cause, framing.SENDER_FIX)
            self.lines = numbering.next_line if inlet.ended else None
        elif record.startswith(self._line):
            self._record = record
            inlet.skip(len(record))
        elif record.startswith(self._done):
            gap = numbering.gap(framing.RECORD.unpack(record)[2], time.monotonic(), trusted=True)
            self.lines = numbering.next_line + (gap or 0)
        elif record.startswith(framing.OPENING):
            self._greet_again(deadline)
        else:
            ahead = inlet.peek(_SEARCH_BYTES, 0)
            self._discard(self._find_start(ahead) or len(ahead) - len(self._line) + 1)

    def _greet_again(self, deadline: float) -> None:
        fixed = self._inlet.peek(framing.GREETING.size + len(self._line), deadline)
        if 0 < (cut := self._find_start(fixed)) < framing.GREETING.size:
            self._discard(cut)
        elif greeting := peek_greeting(self._inlet, self.name, deadline):
            if cut := self._find_start(greeting):
                self._discard(cut)
                return
            sent = framing.unpack_greeting(greeting, self.name)[0]
            framing.check_unchanged(sent, self._greeting, self.name)
            self._inlet.skip(len(greeting))
            self._numbering.interrupt("the sender started again")
        elif self._inlet.ended:
            self._discard(len(framing.OPENING))

    def _receive(self, payload: memoryview, times: Times, deadline: float) -> Received | None:
        try:
            if not self._payloads.fill(payload, deadline):
                return None
            whole = True
        except EOFError:
            payload, whole = payload[: self._payloads.unfinished], False
            self._payloads = RecordReader(self._inlet.receive)
        arrival = time.monotonic()
        record = self._record
        self._record = b""
        count, stamp = framing.RECORD.unpack(record)[2:]
        after = self._inlet.peek(16, arrival + _NEXT_SECONDS)
        # A new greeting may be just as long as what the line lacks.
        greeted = framing.OPENING in bytes(payload[-self._greeting_bytes :])
        if greeted or not (whole and after == self._line + _bytes(count + 1)):
            taken = record + bytes(payload)
            start = self._find_start(taken + after) or len(taken)
            followed = any(after.startswith(mark[: len(after)]) for mark in self._marks)
            if start < len(taken) or not (whole and followed):
                self._inlet.put_back(taken)
                self._discard(min(start, len(taken)))
                return None
        if count == self._numbering.last_count and not self._numbering.broken:
            raise SwathError(self.name, f"gave two lines the number {count}", framing.SENDER_FIX)
        times[0] = (arrival, stamp / 1e9)
        self._garbled = 0
        line = self._numbering.line(count, arrival, stamp / 1e9, trusted=True)
        return Received(line, 1, self._numbering.take_outage())

    @property
    def _marks(self) -> tuple[bytes, ...]:
        return self._line, self._done, framing.OPENING

    def _find_start(self, data: bytes) -> int:
        """Return where the first record or greeting after the first byte begins, or 0."""
        return min((at for mark in self._marks if (at := data.find(mark, 1)) > 0), default=0)

    def _discard(self, count: int) -> None:
        self._inlet.skip(count)
        self._garbled += count
        self._numbering.interrupt("a line was cut short, or the framing was broken")
        if self._garbled > _MAX_GARBLED_FRAMES * self._size + _MAX_GARBLED_BYTES:
            cause = f"has sent {self._garbled} bytes with no whole LINE of {self._size} bytes"
            raise SwathError(self.name, cause, framing.SENDER_FIX)


def _bytes(count: int) -> bytes:
    return (count % 2**64).to_bytes(8, "little")
