"""A Basler camera, as in Resonon's imagers, through pypylon."""

import contextlib
import ipaddress
import os
import shlex
import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...formats.errors import SwathError, first_line, require
from .camera import CHECK, CHECK_FEATURES, CameraSource, Frame, FrameShape
from .gige import LinkSettings

EMULATOR = "emulator"
_LINK_FIX = "Choose a --packet-size, --socket-buffer and --resend that the camera allows."
_COUNTERS = {
    "Statistic_Total_Buffer_Count": "frames_received",
    "Statistic_Failed_Buffer_Count": "frames_failed",
    "Statistic_Buffer_Underrun_Count": "buffer_underruns",
    "Statistic_Total_Packet_Count": "received_packets",
    "Statistic_Failed_Packet_Count": "missing_packets",
    "Statistic_Resend_Request_Count": "resend_requests",
    "Statistic_Resend_Packet_Count": "resent_packets",
}
_PYLON_FLAG = 0x80000000  # on the codes of formats that pylon counts as its own


def device_query(device: str) -> tuple[str, dict[str, str]]:
    """Return the one transport layer to ask, and for what. None of them searches a network."""
    if device == EMULATOR:
        return "BaslerCamEmu", {}
    with contextlib.suppress(ValueError):
        return "BaslerGigE", {"IpAddress": str(ipaddress.IPv4Address(device))}
    if device.isascii() and device.isdigit():
        return "BaslerUsb", {"SerialNumber": device}
    fix = f"Write pylon:ADDRESS for GigE, pylon:SERIAL for USB, or pylon:{EMULATOR}."
    raise SwathError(f"pylon:{device}", "names no camera", fix)


def grabber_settings(link: LinkSettings) -> dict[str, int]:
    """Return the link's settings in pylon's units: KiB and milliseconds."""
    settings: dict[str, int] = {}
    if link.packet_size:
        settings["AutoPacketSize"] = False
    if link.socket_buffer:
        settings["SocketBufferSize"] = link.socket_buffer >> 10
    if link.resend is not None:
        settings["EnableResend"] = link.resend > 0
    if link.resend:
        settings["FrameRetention"] = max(round(link.resend * 1000), 1)
    return settings


class PylonSource(CameraSource):
    def __init__(self, device: str, features: str | None, link: LinkSettings) -> None:
        name = f"pylon:{device}"
        self._query = device_query(device)
        if device == EMULATOR:
            os.environ.setdefault("PYLON_CAMEMU", "1")
        self._pylon: Any = require("pypylon.pylon", "pylon", name)
        try:
            self._features = [word.partition("=") for word in shlex.split(features or "")]
        except ValueError as error:
            raise SwathError("--features", first_line(error), "Close every quote.") from error
        self._link = link
        self._failure = ""
        self._layer: Any = None
        self.camera: Any = None
        super().__init__(name)
        link.warn(name, self._has_link)

    @contextlib.contextmanager
    def _errors(self, fix: str = CHECK) -> Iterator[None]:
        try:
            yield
        except self._pylon.GenericException as error:
            raise SwathError(self.name, _cause(error), fix) from error

    def _connect(self) -> tuple[FrameShape, int]:
        self._failure = ""
        with self._errors():
            self.camera = camera = self._pylon.InstantCamera(self._find())
            camera.Open()
            nodes = camera.GetNodeMap()
        self._set_features()
        with self._errors(_LINK_FIX):
            self._set_link(nodes)
        with self._errors():
            ticks = _node(nodes, "GevTimestampTickFrequency")
            self._tick = 1 / ((ticks.GetValue() if ticks is not None else 0) or 1e9)
            code = camera.PixelFormat.GetIntValue()
            shape = FrameShape(camera.Width.GetValue(), camera.Height.GetValue(), code)
            return shape, camera.PayloadSize.GetValue()

    def _find(self) -> Any:
        kind, properties = self._query
        self._layer = layer = self._layer or self._pylon.TlFactory.GetInstance().CreateTl(kind)
        if layer is None:
            raise SwathError(self.name, f"needs pylon's {kind} driver", "Reinstall pypylon.")
        wanted = layer.CreateDeviceInfo()
        for key, value in properties.items():
            wanted.SetPropertyValue(key, value)
        # Listing GigE cameras would broadcast, whereas an address is asked directly.
        return (layer.CreateDevice if kind == "BaslerGigE" else layer.CreateFirstDevice)(wanted)

    def _set_features(self) -> None:
        with self._errors(CHECK_FEATURES):
            for name, equals, value in self._features:
                if (node := _node(self.camera.GetNodeMap(), name)) is None:
                    raise SwathError(self.name, f"has no feature {name}", CHECK_FEATURES)
                if equals:
                    node.FromString(value)
                elif hasattr(node, "Execute"):
                    node.Execute()
                else:
                    raise SwathError(self.name, f"needs a value for {name}", CHECK_FEATURES)

    def _reset_features(self) -> None:
        with self._errors():
            self.camera.StopGrabbing()
            self._set_features()
            self._start(self.camera.MaxNumBuffer.GetValue())

    def _set_link(self, nodes: Any) -> None:
        size = _node(nodes, "GevSCPSPacketSize")
        self._has_link = size is not None
        if size is None:
            return
        grabber = self.camera.GetStreamGrabberNodeMap()
        for name, value in grabber_settings(self._link).items():
            if (node := _node(grabber, name)) is not None:
                node.SetValue(value)
            elif name != "AutoPacketSize":
                self.announce("note", f"its driver has no {name}, so that setting is left out")
        if self._link.packet_size:
            size.SetValue(self._link.packet_size)

    def _start(self, buffers: int) -> None:
        with self._errors():
            self.camera.MaxNumBuffer.SetValue(buffers)
            self.camera.StartGrabbing(self._pylon.GrabStrategy_OneByOne)

    @contextlib.contextmanager
    def _next_frame(self, wait: float) -> Iterator[Frame | str | None]:
        result = None
        try:
            if self.camera.IsGrabbing():
                on_timeout = self._pylon.TimeoutHandling_Return
                result = self.camera.RetrieveResult(round(wait * 1000), on_timeout)
            else:
                self._failure = "it stopped grabbing"
        except self._pylon.GenericException as error:
            self._failure = _cause(error)
        if result is None:
            time.sleep(wait)
            yield None
            return
        try:
            yield self._frame(result) if result.IsValid() else None
        finally:
            result.Release()

    def _frame(self, result: Any) -> Frame | str:
        if not result.GrabSucceeded():
            return str(result.GetErrorDescription()) or f"error {result.GetErrorCode():#x}"
        code = result.GetPixelType() & (_PYLON_FLAG - 1)
        return Frame(
            count=result.GetBlockID(),
            arrival=time.monotonic(),
            stamp=result.GetTimeStamp() * self._tick,
            shape=FrameShape(result.GetWidth(), result.GetHeight(), code),
            padding=result.GetPaddingX(),
            data=np.frombuffer(result.GetMemoryView(), np.uint8)[: result.GetPayloadSize()],
        )

    def _check_alive(self) -> None:
        with self._errors():
            if self._failure or self.camera.IsCameraDeviceRemoved():
                raise SwathError(self.name, self._failure or "it was removed", CHECK)

    def _stream_counters(self) -> Mapping[str, int]:
        try:
            nodes = self.camera.GetStreamGrabberNodeMap()
            found = {ours: _node(nodes, name) for name, ours in _COUNTERS.items()}
            return {name: node.GetValue() for name, node in found.items() if node is not None}
        except self._pylon.GenericException:  # a lost camera takes them with it
            return self._of_stream

    def _disconnect(self) -> None:
        if self.camera is not None:
            with contextlib.suppress(self._pylon.GenericException):
                self.camera.DestroyDevice()
        self.camera = None


def _node(nodes: Any, name: str) -> Any:
    """Return a feature's node, or None if the camera lacks it."""
    node = nodes.GetNode(name)
    return node if node.IsValid() and (node.IsReadable() or node.IsWritable()) else None


def _cause(error: Exception) -> str:
    return first_line(error).partition(" : ")[0]
