"""A GenICam camera, through Aravis."""

import contextlib
import ctypes
import threading
import time
from collections.abc import Iterator, Mapping
from ctypes import byref, c_int, c_size_t
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError
from .aravis_library import (
    SIGNAL,
    checked,
    load_aravis,
    reports_padding,
    set_property,
    use_only_fake,
)
from .camera import CHECK, CHECK_FEATURES, CameraSource, Frame, FrameShape
from .gige import LinkSettings

_CONTINUOUS = _SUCCESS = _FIXED = 0
_COUNTERS = {
    b"n_completed_buffers": "frames_received",
    b"n_failures": "frames_failed",
    b"n_underruns": "buffer_underruns",
    b"n_received_packets": "received_packets",
    b"n_missing_packets": "missing_packets",
    b"n_resend_requests": "resend_requests",
    b"n_resent_packets": "resent_packets",
}
# Left on each side of the place where a frame should end, to show how far the camera wrote.
_UNWRITTEN = bytes.fromhex("c7f1a95de3b68bf4")


def _is_unwritten(place: NDArray[np.uint8]) -> bool:
    return _UNWRITTEN.startswith(place.tobytes())


def stream_properties(link: LinkSettings) -> dict[str, int]:
    """Return the properties of an ArvGvStream that apply these settings."""
    properties: dict[str, int] = {}
    if link.socket_buffer:
        properties |= {"socket-buffer": _FIXED, "socket-buffer-size": link.socket_buffer}
    if link.resend is not None:
        properties["packet-resend"] = int(link.resend > 0)
    if link.resend:
        properties["frame-retention"] = round(link.resend * 1e6)
    return properties


class AravisSource(CameraSource):
    def __init__(self, device: str, features: str | None, link: LinkSettings) -> None:
        name = f"aravis:{device}"
        if not device:
            fix = "Write aravis:ADDRESS or aravis:ID; aravis:Fake_1 is a simulated camera."
            raise SwathError(name, "names no camera", fix)
        self._library = load_aravis(name)
        self._reports_padding = reports_padding(self._library)
        if device.lower().startswith("fake"):
            use_only_fake(self._library)
        self._device, self._features, self._link = device, features, link
        self.camera: int | None = None
        self._stream: int | None = None
        self._lost = lost = threading.Event()
        self._on_lost = SIGNAL(lambda *_: lost.set())
        super().__init__(name)
        link.warn(name, self._is_gige())

    def _call(self, function: str, *arguments: Any, fix: str = CHECK) -> Any:
        return checked(self._library, self.name, fix, function, *arguments)

    def _is_gige(self) -> bool:
        return bool(self._library.arv_camera_is_gv_device(self.camera))

    def _connect(self) -> tuple[FrameShape, int]:
        self._lost.clear()
        self.camera = camera = self._call("arv_camera_new", self._device.encode())
        device = self._library.arv_camera_get_device(camera)
        # A camera that restarts quickly answers again, but has forgotten that it was streaming.
        self._library.g_signal_connect_data(device, b"control-lost", self._on_lost, None, None, 0)
        self._call("arv_camera_set_acquisition_mode", camera, _CONTINUOUS)
        self._set_features()
        if self._link.packet_size and self._is_gige():
            fix = "Choose a --packet-size that the camera and the link's MTU allow."
            self._call("arv_camera_gv_set_packet_size", camera, self._link.packet_size, fix=fix)
        region = [c_int() for _ in range(4)]
        self._call("arv_camera_get_region", camera, *map(byref, region))
        code = self._call("arv_camera_get_pixel_format", camera)
        payload = self._call("arv_camera_get_payload", camera)
        return FrameShape(region[2].value, region[3].value, code), payload

    def _set_features(self) -> None:
        if self._features:
            device = self._library.arv_camera_get_device(self.camera)
            text = self._features.encode()
            self._call("arv_device_set_features_from_string", device, text, fix=CHECK_FEATURES)

    def _reset_features(self) -> None:
        self._call("arv_camera_stop_acquisition", self.camera)
        self._set_features()
        self._call("arv_camera_start_acquisition", self.camera)

    def _start(self, buffers: int) -> None:
        self._stream = stream = self._call("arv_camera_create_stream", self.camera, None, None)
        if self._is_gige():
            for name, value in stream_properties(self._link).items():
                set_property(self._library, stream, name, value)
        for _ in range(buffers):
            self._queue(self._library.arv_buffer_new_allocate(self._payload))
        self._call("arv_camera_start_acquisition", self.camera)

    def _queue(self, buffer: int) -> None:
        for place in self._around_end(self._data(buffer)[0]):
            place[:] = np.frombuffer(_UNWRITTEN, np.uint8, place.size)
        self._library.arv_stream_push_buffer(self._stream, buffer)

    def _data(self, buffer: int) -> tuple[NDArray[np.uint8], int]:
        """Return the whole buffer, and how many bytes Aravis says it received."""
        size = c_size_t()
        address = self._library.arv_buffer_get_data(buffer, byref(size))
        room = (ctypes.c_uint8 * self._payload).from_address(address)
        return np.frombuffer(memoryview(room), np.uint8), size.value

    def _around_end(self, data: NDArray[np.uint8]) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """Return a frame's last bytes, and those that follow it if the buffer has room."""
        end = self._frame_bytes
        count = len(_UNWRITTEN)
        return data[:end][-count:], data[end:][:count]

    @contextlib.contextmanager
    def _next_frame(self, wait: float) -> Iterator[Frame | str | None]:
        buffer = self._library.arv_stream_timeout_pop_buffer(self._stream, round(wait * 1e6))
        try:
            yield self._take(buffer) if buffer else None
        finally:
            if buffer:
                self._queue(buffer)

    def _take(self, buffer: int) -> Frame | str:
        library = self._library
        if (status := library.arv_buffer_get_status(buffer)) != _SUCCESS:
            return f"status {status}"
        data, size = self._data(buffer)
        # Not every producer reports the size, and Aravis 0.8.20 gives the buffer's in its place.
        if size == 0 or size >= self._frame_bytes:
            size = 0 if _is_unwritten(self._around_end(data)[0]) else self._frame_bytes
        # The time spent in Aravis's queue is part of the latency.
        queued = max(time.time_ns() - library.arv_buffer_get_system_timestamp(buffer), 0) / 1e9
        return Frame(
            count=library.arv_buffer_get_frame_id(buffer),
            arrival=time.monotonic() - queued,
            stamp=library.arv_buffer_get_timestamp(buffer) / 1e9,
            shape=FrameShape(
                library.arv_buffer_get_image_width(buffer),
                library.arv_buffer_get_image_height(buffer),
                library.arv_buffer_get_image_pixel_format(buffer),
            ),
            padding=self._padding(buffer, data),
            data=data[:size],
        )

    def _padding(self, buffer: int, data: NDArray[np.uint8]) -> int:
        """Return the bytes after each row. If Aravis cannot say, refuse frames that may pad."""
        across, down = c_int(), c_int()
        if self._reports_padding:
            self._library.arv_buffer_get_image_padding(buffer, byref(across), byref(down))
        elif not _is_unwritten(self._around_end(data)[1]):
            cause = (
                f"sends more than the {self._frame_bytes} bytes of a frame's pixels, and this"
                " Aravis cannot say whether its rows are padded"
            )
            fix = (
                "In --features, choose a Width that is a multiple of 8 and set"
                " ChunkModeActive=false. Or install Aravis 0.8.23 or a later 0.8."
            )
            raise SwathError(self.name, cause, fix)
        return across.value

    def _check_alive(self) -> None:
        if self._lost.is_set():
            raise SwathError(self.name, "its heartbeat stopped", CHECK)
        self._call("arv_camera_get_payload", self.camera)

    def _stream_counters(self) -> Mapping[str, int]:
        library, stream = self._library, self._stream
        return {
            _COUNTERS[name]: library.arv_stream_get_info_uint64(stream, index)
            for index in range(library.arv_stream_get_n_infos(stream))
            if (name := library.arv_stream_get_info_name(stream, index)) in _COUNTERS
        }

    def _disconnect(self) -> None:
        if self._stream and not self._lost.is_set():
            with contextlib.suppress(SwathError):  # it may have been unplugged
                self._call("arv_camera_stop_acquisition", self.camera)
        for handle in filter(None, (self._stream, self.camera)):
            self._library.g_object_unref(handle)
        self._stream = self.camera = None
