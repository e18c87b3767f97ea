"""One TCP connection to a sender. Every step, connecting included, can pause at a deadline."""

import contextlib
import os
import select
import socket
import struct
import time
from typing import Any

from ..records import RecordReader
from . import framing

# A pulled cable sends no reset. Probes find it in about four seconds, and leave a sender that is
# merely quiet alone.
_KEEPALIVE = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}
_CONNECT_SECONDS = 3.0


class Link:
    """A connection whose methods raise OSError or EOFError when it breaks."""

    def __init__(self, family: socket.AddressFamily, address: Any, subject: str) -> None:
        self._socket = socket.socket(family, socket.SOCK_STREAM)
        self._address, self._subject = address, subject
        self._began: float | None = None
        self._connected = False
        self._fixed = b""
        self._wait = 0
        self.records = RecordReader(self._receive)
        self.greeting: framing.Greeting | None = None
        self.sender_waits = False

    def greet(self, deadline: float) -> framing.Greeting | None:
        if self.greeting is None and self._connect(deadline):
            self._fixed = self._fixed or self._fixed_part(deadline)
            if self._fixed:
                rest = bytearray(framing.wavelength_bytes(self._fixed, self._subject))
                if not rest or self.records.fill(memoryview(rest), deadline):
                    whole = framing.unpack_greeting(self._fixed + rest, self._subject)
                    self.greeting, self.sender_waits = whole
        return self.greeting

    def start(self) -> None:
        self._socket.send(framing.START)
        self.sender_waits = False

    def close(self) -> None:
        self._socket.close()

    def _fixed_part(self, deadline: float) -> bytes:
        fixed = bytearray(framing.GREETING.size)
        try:
            if self.records.fill(memoryview(fixed), min(deadline, time.monotonic() + 0.2)):
                return bytes(fixed)
            return b""
        finally:  # another service's banner may be shorter than a greeting
            framing.check_magic(bytes(fixed[: self.records.unfinished]), self._subject)

    def _connect(self, deadline: float) -> bool:
        if self._connected:
            return True
        if self._began is None:
            self._began = time.monotonic()
            self._socket.setblocking(False)
            self._keep_alive()
            with contextlib.suppress(BlockingIOError):
                self._socket.connect(self._address)
        poll = select.poll()
        poll.register(self._socket, select.POLLOUT)
        give_up = self._began + _CONNECT_SECONDS
        if not poll.poll(1000 * max(min(deadline, give_up) - time.monotonic(), 0)):
            if time.monotonic() >= give_up:
                raise TimeoutError("no answer")
            return False
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        # Retrying a closed local port can end in a socket that is connected to itself.
        if self._socket.getsockname() == self._socket.getpeername():
            raise ConnectionRefusedError("nothing is listening")
        self._socket.setblocking(True)
        self._connected = True
        return True

    def _keep_alive(self) -> None:
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                self._socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)

    def _receive(self, into: memoryview, wait: float) -> int:
        # The kernel keeps the time and gathers the whole frame: one call a line, without the GIL.
        milliseconds = min(max(round(wait * 1000), 1), 3_600_000)
        if milliseconds != self._wait:
            self._wait = milliseconds
            limit = struct.pack("ll", milliseconds // 1000, milliseconds % 1000 * 1000)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
        try:
            count = self._socket.recv_into(into, 0, socket.MSG_WAITALL)
        except BlockingIOError:
            return 0
        if count == 0:
            raise EOFError("closed by the sender")
        return count
