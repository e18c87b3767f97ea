"""What every GenICam camera needs, whichever library drives it."""

import contextlib
import threading
import time
from abc import abstractmethod
from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.limits import MAX_FRAME_BYTES, check_geometry
from .base import Received, Source, Times
from .numbering import Numbering
from .pixel_formats import PIXEL_FORMATS

CHECK = "Check the camera's name, power and cable, and that no other program holds it."
CHECK_FEATURES = "Check --features against the camera's manual."
_QUEUE_BYTES = 64 << 20
_LOOK_SECONDS = 1.0  # between looks at a silent camera, and between tries at a lost one
_CLEAN_SECONDS = 2.0  # without a bad frame, before that fault is over


@dataclass(frozen=True)
class FrameShape:
    width: int
    height: int
    pixel_format: int


@dataclass(frozen=True)
class Frame:
    """One frame from a camera, valid until the library gets its buffer back."""

    count: int
    arrival: float
    stamp: float
    shape: FrameShape
    padding: int
    """Bytes after each row."""
    data: NDArray[np.uint8]
    """As much as was received."""


class CameraSource(Source):
    """A camera whose frames have bands for rows and samples for columns. It reconnects if lost."""

    live = True

    def __init__(self, name: str) -> None:
        self.name = name
        self._numbering = Numbering(self, skips_zero=True)
        self._lock = threading.Lock()  # closing frees the buffers that a read is using
        self._connected, self._streaming, self._closed = True, False, False
        self._next_look = self._heard = self._arrival = 0.0
        self._refused_at: float | None = None
        self._misshapen = False
        self._totals = Counter({"frames_refused": 0})
        self._of_stream: Mapping[str, int] = {}
        try:
            self._shape, self._payload = self._connect()
            self._check_shape()
        except BaseException:
            self._disconnect()
            raise

    @abstractmethod
    def _connect(self) -> tuple[FrameShape, int]:
        """Open the camera and apply its settings. Return its frame's shape and a buffer's bytes."""

    @abstractmethod
    def _start(self, buffers: int) -> None: ...

    @abstractmethod
    def _reset_features(self) -> None:
        """Stop the frames, apply --features again, and go on."""

    @abstractmethod
    def _next_frame(self, wait: float) -> AbstractContextManager[Frame | str | None]:
        """Yield a frame, what was wrong with one, or None after `wait` seconds."""

    @abstractmethod
    def _check_alive(self) -> None:
        """Raise SwathError if the camera is gone."""

    @abstractmethod
    def _stream_counters(self) -> Mapping[str, int]: ...

    @abstractmethod
    def _disconnect(self) -> None:
        """Release whatever is held, without raising."""

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        deadline = time.monotonic() + timeout
        with self._lock:
            while not self._closed:
                if not self._connected:
                    self._reconnect(deadline)
                elif frame := self._receive(out[0], deadline):
                    times[0] = frame
                    line = self._numbering.next_line - 1
                    return Received(line, 1, self._numbering.take_outage())
                if time.monotonic() >= deadline:
                    return Received(self._numbering.next_line, 0)
        return None

    def counters(self) -> Mapping[str, int]:
        totals = self._totals.copy()
        totals.update(self._of_stream)
        return {**self._numbering.counters, **totals}

    def close(self) -> None:
        # A read that is stuck in the library keeps its camera; freeing it would crash the process.
        if self._lock.acquire(timeout=2):
            try:
                self._closed = True
                self._release()
            finally:
                self._lock.release()

    def _check_shape(self) -> None:
        shape = self._shape
        if shape.pixel_format not in PIXEL_FORMATS:
            names = ", ".join(known.name for known in PIXEL_FORMATS.values())
            fix = f"Set one of {names}, as in --features PixelFormat=Mono12."
            raise SwathError(self.name, f"sends the pixel format {shape.pixel_format:#010x}", fix)
        self._format = PIXEL_FORMATS[shape.pixel_format]
        self.samples, self.bands, self.dtype = shape.width, shape.height, self._format.dtype
        self.saturation = self._format.saturation
        check_geometry(self.name, 1, self.samples, self.bands, self.dtype.itemsize)
        self._frame_bytes = self._format.frame_bytes(self.samples * self.bands)
        if not self._frame_bytes <= self._payload <= 2 * MAX_FRAME_BYTES:
            cause = f"announces {self._payload} bytes for a frame that needs {self._frame_bytes}"
            raise SwathError(self.name, cause, "Turn compression off, or choose another width.")

    def _begin(self) -> None:
        self._start(min(max(_QUEUE_BYTES // self._payload, 4), 1024))
        self._streaming = True
        self._heard = time.monotonic()

    def _receive(self, out: NDArray[Any], deadline: float) -> tuple[float, float] | None:
        """Receive a line into `out`, and return its arrival and stamp if one came."""
        # Not before the first read, or the frames taken while the model loads would be lost.
        if not self._streaming:
            self._begin()
        wait = min(max(deadline - time.monotonic(), 0), _LOOK_SECONDS)
        with self._next_frame(wait) as frame:
            taken = self._accept(frame, out) if frame else None
        now = time.monotonic()
        self._heard = now if frame else self._heard
        if now >= self._next_look:
            self._next_look = now + _LOOK_SECONDS
            self._of_stream = self._stream_counters()
            try:
                if now - self._heard >= _LOOK_SECONDS:
                    self._check_alive()
                if self._misshapen:
                    self._misshapen = False
                    self._reset_features()
            except SwathError as error:
                self._numbering.interrupt(f"the camera was lost ({error.cause})")
                self._release()
                self._next_look = now
        return taken

    def _accept(self, frame: Frame | str, out: NDArray[Any]) -> tuple[float, float] | None:
        if isinstance(frame, str):
            self._refuse(f"incomplete frames ({frame}); check the link's MTU and --packet-size")
            return None
        if frame.padding:
            cause = f"pads each row with {frame.padding} bytes"
            raise SwathError(self.name, cause, "Choose a Width that is a multiple of 8.")
        # A step of the system clock must not send a line back in time.
        self._arrival = arrival = max(frame.arrival, self._arrival or self._heard - _LOOK_SECONDS)
        self._numbering.line(frame.count, arrival, frame.stamp)
        self._misshapen = frame.shape != self._shape
        if self._misshapen:
            self._refuse(f"frames of another size or format ({_label(frame.shape)})")
        elif frame.data.size < self._frame_bytes:
            self._refuse(f"short frames ({frame.data.size} of {self._frame_bytes} bytes)")
        else:
            self.lines = None
            self._format.unpack(frame.data, out.reshape(-1))
            if self._refused_at and arrival - self._refused_at > _CLEAN_SECONDS:
                self._refused_at = None
                self.announce("recovery", "frames are whole again")
            return arrival, frame.stamp
        self.lines = self._numbering.next_line  # should the flight end here, these are lost
        return None

    def _refuse(self, what: str) -> None:
        self._totals["frames_refused"] += 1
        if self._refused_at is None:
            self.announce("fault", f"losing lines to {what}")
        self._refused_at = time.monotonic()

    def _release(self) -> None:
        last = self._stream_counters() if self._streaming else {}
        self._of_stream = {}
        self._totals.update(last)
        self._connected = self._streaming = self._misshapen = False
        self._disconnect()

    def _reconnect(self, deadline: float) -> None:
        time.sleep(max(min(self._next_look, deadline) - time.monotonic(), 0))
        if time.monotonic() < self._next_look:
            return
        shape = self._shape
        with contextlib.suppress(SwathError):  # it is away, or not yet ready
            shape, self._payload = self._connect()
            if shape == self._shape:
                self._begin()
                self._connected = True
                return
        self._disconnect()
        self._next_look = time.monotonic() + _LOOK_SECONDS
        if shape != self._shape:
            cause = f"came back with frames of {_label(shape)}, not {_label(self._shape)}"
            fix = "Give its settings in --features, which are applied again after a power cut."
            raise SwathError(self.name, cause, fix)


def _label(shape: FrameShape) -> str:
    known = PIXEL_FORMATS.get(shape.pixel_format)
    return f"{shape.width} x {shape.height} {known.name if known else hex(shape.pixel_format)}"
