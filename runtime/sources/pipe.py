"""Standard input: bare frames one after another, or lines in Swath's framing."""

import os
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.envi.layout import DataLayout
from ...formats.errors import SwathError
from .base import Received, Source, Times
from .framed.piped import FramedPipe, is_framed, peek_greeting
from .records import Inlet, RecordReader, bytes_of

NAME = FramedPipe.name
FRAME_FIX = "Give --frame SAMPLESxBANDS[:TYPE], such as 1600x372:uint16, or --header FILE.hdr."
_PAUSE_SECONDS = 0.5


def open_pipe(layout: DataLayout | None, lossless: bool, wait: float) -> Source:
    """Open standard input. Without a `layout`, wait up to `wait` seconds for a greeting."""
    if os.isatty(0):
        raise SwathError(NAME, "is a terminal", "Pipe the camera's frames into swath.")
    inlet = Inlet(0)
    deadline = time.monotonic() + wait
    live = not (lossless or inlet.is_file)
    if layout:
        return PipeSource(inlet, layout, live)
    if inlet.peek(4, deadline) == b"SWTH" and (greeting := peek_greeting(inlet, NAME, deadline)):
        return FramedPipe(inlet, greeting, live)
    cause = f"does not say how large a frame is: no greeting came within {wait:g} s"
    raise SwathError(NAME, cause, FRAME_FIX)


class PipeSource(Source):
    """Frames of a known layout. The first bytes say whether they are framed after all."""

    name = NAME

    def __init__(self, inlet: Inlet, layout: DataLayout, live: bool) -> None:
        if layout.compressed or (layout.interleave == "bsq" and layout.bands > 1):
            raise SwathError(self.name, "cannot be compressed or BSQ", "Send plain BIL or BIP.")
        self.samples, self.bands = layout.samples, layout.bands
        self.dtype = np.dtype(layout.stored.name)
        self.live = live
        self._inlet = inlet
        self._records = RecordReader(self._receive)
        self._next = 0
        self._skip = layout.offset
        self._bare = False
        self._slipped = False
        self._heard = time.monotonic()
        self._framed: FramedPipe | None = None
        self._stored: NDArray[Any] | None = None
        if layout.interleave == "bip":
            self._stored = np.empty((self.samples, self.bands), layout.stored).T
        elif layout.stored != self.dtype:
            self._stored = np.empty((self.bands, self.samples), layout.stored)

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        deadline = time.monotonic() + timeout
        if not (self._bare or self._framed):
            self._detect_framing(deadline)
        if self._framed:
            received = self._framed.read(out, times, timeout)
            self.lines = self._framed.lines
            return received
        return self._read_bare(out, times, deadline) if self._bare else Received(0, 0)

    def counters(self) -> Mapping[str, int]:
        return self._framed.counters() if self._framed else {}

    def close(self) -> None:
        """Leave standard input open, as it is the process's own."""

    def _detect_framing(self, deadline: float) -> None:
        framed = is_framed(self._inlet, deadline)
        if framed and (greeting := peek_greeting(self._inlet, self.name, deadline)):
            self._framed = pipe = FramedPipe(self._inlet, greeting, self.live)
            pipe.listener = self.announce
            if (pipe.samples, pipe.bands, pipe.dtype) != (self.samples, self.bands, self.dtype):
                cause = f"announces frames of {pipe.samples}x{pipe.bands}:{pipe.dtype}"
                raise SwathError(self.name, cause, "Make --frame or --header agree with it.")
        else:
            self._bare = framed is False or self._inlet.ended

    def _read_bare(self, out: NDArray[Any], times: Times, deadline: float) -> Received | None:
        frame = out[0] if self._stored is None else self._stored.ravel("K")
        try:
            if not self._records.fill(bytes_of(frame), deadline):
                self._check_pause()
                return Received(self._next, 0)
        except EOFError:
            if cut := self._records.unfinished:
                cause = f"ended {cut} bytes into line {self._next}, which needs {frame.nbytes}"
                fix = (
                    "Check that --frame or --header matches what is sent. If it does, a short "
                    "frame may have shifted every later line: send the framing (docs/sources.md)."
                )
                raise SwathError(self.name, cause, fix) from None
            self.lines = self._next
            return None
        times[0] = time.monotonic(), 0
        if self._stored is not None:
            out[0] = self._stored
        self._next += 1
        return Received(self._next - 1, 1)

    def _check_pause(self) -> None:
        """Report a pause within a frame: the only sign of a slip, as cameras pause between them."""
        if not self.live or time.monotonic() - self._heard < _PAUSE_SECONDS:
            return
        cut = self._records.unfinished
        if cut and not self._slipped:
            cause = f"paused {cut} bytes into a frame; if one was short, all after it are shifted"
            self.announce("fault", cause)
        elif self._slipped and not cut:
            self.announce("recovery", "paused between two frames")
        self._slipped = cut > 0

    def _receive(self, into: memoryview, wait: float) -> int:
        count = self._inlet.receive(into[: self._skip or None], wait)
        self._heard = time.monotonic() if count else self._heard
        if self._skip:
            self._skip -= count
            return 0
        return count
