"""A GenICam camera, through Aravis. A frame's rows are bands and its columns are samples."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import threading
import time
from ctypes import byref, c_int
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.limits import MAX_FRAME_BYTES, check_geometry
from .aravis_library import checked, load_aravis, use_only_fake
from .base import Received, Source, Times
from .numbering import Numbering
from .pixel_formats import PIXEL_FORMATS

log = logging.getLogger(__name__)

_QUEUE_BYTES = 64 << 20
_CONTINUOUS = _SUCCESS = 0
_CHECK = "Check the camera's name, power and cable, and that no other program holds it."


class AravisSource(Source):
    live = True

    def __init__(self, device: str, features: str | None = None) -> None:
        self.name = f"aravis:{device}"
        if not device:
            fix = "Write aravis:ADDRESS or aravis:ID; aravis:Fake_1 is a simulated camera."
            raise SwathError(self.name, "names no camera", fix)
        self._library = load_aravis(self.name)
        if device.lower().startswith("fake"):
            use_only_fake(self._library)
        self._numbering = Numbering(self.name, wraps=True)
        self._stream: int | None = None
        self._warned = False
        self._lock = threading.Lock()  # closing frees the buffers that a read is using
        self.camera: int | None = self._call("arv_camera_new", device.encode())
        try:
            self._configure(features)
        except BaseException:
            self.close()
            raise

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        library, deadline = self._library, time.monotonic() + timeout
        with self._lock:
            if self.camera is None:
                return None
            stream = self._stream or self._start()
            while True:
                wait = round(max(deadline - time.monotonic(), 0) * 1e6)
                if buffer := library.arv_stream_timeout_pop_buffer(stream, wait):
                    try:
                        if self._take(buffer, out[0], times):
                            count = library.arv_buffer_get_frame_id(buffer)
                            return Received(self._numbering.line(count), 1)
                    finally:
                        library.arv_stream_push_buffer(stream, buffer)
                if time.monotonic() >= deadline:
                    return Received(self._numbering.next_line, 0)

    def close(self) -> None:
        # A read that is stuck in the library keeps its camera; freeing it would crash the process.
        if not self._lock.acquire(timeout=2):
            return
        try:
            if self._stream:
                with contextlib.suppress(SwathError):  # it may have been unplugged
                    self._call("arv_camera_stop_acquisition", self.camera)
            for handle in filter(None, (self._stream, self.camera)):
                self._library.g_object_unref(handle)
            self._stream = self.camera = None
        finally:
            self._lock.release()

    def _call(self, function: str, *arguments: Any, fix: str = _CHECK) -> Any:
        return checked(self._library, self.name, fix, function, *arguments)

    def _configure(self, features: str | None) -> None:
        self._call("arv_camera_set_acquisition_mode", self.camera, _CONTINUOUS)
        if features:
            device = self._library.arv_camera_get_device(self.camera)
            fix = "Check --features against the camera's manual."
            self._call("arv_device_set_features_from_string", device, features.encode(), fix=fix)
        region = [c_int() for _ in range(4)]
        self._call("arv_camera_get_region", self.camera, *map(byref, region))
        code = self._call("arv_camera_get_pixel_format", self.camera)
        if code not in PIXEL_FORMATS:
            names = ", ".join(known.name for known in PIXEL_FORMATS.values())
            fix = f"Set one of {names}, as in --features PixelFormat=Mono12."
            raise SwathError(self.name, f"sends the pixel format {code:#010x}", fix)
        self._format = PIXEL_FORMATS[code]
        self.samples, self.bands, self.dtype = region[2].value, region[3].value, self._format.dtype
        check_geometry(self.name, 1, self.samples, self.bands, self.dtype.itemsize)
        self._payload = self._call("arv_camera_get_payload", self.camera)
        self._frame_bytes = self._format.frame_bytes(self.samples * self.bands)
        if not self._frame_bytes <= self._payload <= 2 * MAX_FRAME_BYTES:
            cause = f"announces {self._payload} bytes for a frame that needs {self._frame_bytes}"
            raise SwathError(self.name, cause, "Turn compression off, or choose another width.")

    def _start(self) -> int:
        """Not before the first read, or the frames taken while the model loads would be lost."""
        stream: int = self._call("arv_camera_create_stream", self.camera, None, None)
        self._stream = stream
        for _ in range(min(max(_QUEUE_BYTES // self._payload, 4), 1024)):
            buffer = self._library.arv_buffer_new_allocate(self._payload)
            self._library.arv_stream_push_buffer(stream, buffer)
        self._call("arv_camera_start_acquisition", self.camera)
        return stream

    def _take(self, buffer: int, out: NDArray[Any], times: Times) -> bool:
        library = self._library
        if (status := library.arv_buffer_get_status(buffer)) != _SUCCESS:
            if not self._warned:
                message = "%s: incomplete frames (status %d) count as lost; check the link's MTU"
                log.warning(message, self.name, status)
            self._warned = True
            return False
        across, down = c_int(), c_int()
        library.arv_buffer_get_image_padding(buffer, byref(across), byref(down))
        if across.value:
            cause = f"pads each row with {across.value} bytes"
            raise SwathError(self.name, cause, "Choose a Width that is a multiple of 8.")
        data = library.arv_buffer_get_data(buffer, None)
        frame = (ctypes.c_uint8 * self._frame_bytes).from_address(data)
        # The time spent in Aravis's queue is part of the latency.
        queued = max(time.time_ns() - library.arv_buffer_get_system_timestamp(buffer), 0) / 1e9
        times[0] = time.monotonic() - queued, library.arv_buffer_get_timestamp(buffer) / 1e9
        self._format.unpack(np.frombuffer(memoryview(frame), np.uint8), out.reshape(-1))
        return True
