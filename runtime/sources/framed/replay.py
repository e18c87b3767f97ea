"""A camera simulator: plays a cube over TCP by the clock, whoever is or is not listening."""

from __future__ import annotations

import contextlib
import ipaddress
import math
import os
import select
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ....formats.cubes.opening import open_input
from ....formats.cubes.raw import RawCube
from ....formats.errors import SwathError
from ....formats.paths import PathLike
from ....formats.progress import progress_bar
from ..file import check_line_rate
from ..records import bytes_of
from . import framing

BUFFER_SECONDS = 0.25
_LINGER_SECONDS = 2.0  # after the last line, for a reader to come back and hear of the end
_TICK_SECONDS = 0.1
_MORE = getattr(socket, "MSG_MORE", 0)


@dataclass(frozen=True)
class ReplayReport:
    """Of `lines` played in `seconds` over `connections`: `lines_sent` and `lines_dropped`."""

    lines: int
    lines_sent: int
    lines_dropped: int
    connections: int
    seconds: float


class Replay:
    """Listens from the moment it is made. `play` starts when the first reader is ready.

    It serves `cube` at `line_rate` lines a second on `host` and `port`; `address` is what a reader
    opens. Raises SwathError if the cube cannot be read or the port is taken.
    """

    def __init__(
        self,
        cube: PathLike,
        line_rate: float,
        *,
        host: str = "127.0.0.1",
        port: int = framing.DEFAULT_PORT,
        lines: int | None = None,
        buffer: float = BUFFER_SECONDS,
    ) -> None:
        """Open the cube, which loops to make up `lines`. Lines unsent after `buffer` s are lost."""
        check_line_rate(line_rate, cube)
        with contextlib.ExitStack() as stack:
            self._cube = source = stack.enter_context(open_input(cube))
            self._listener = stack.enter_context(_listen(host, port))
            self._resources = stack.pop_all()
        host, port = self._listener.getsockname()[:2]
        self.address = f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"
        self._rate, self._buffer = line_rate, buffer
        self._lines = source.lines if lines is None else lines
        dtype = np.dtype(np.int16) if source.dtype == np.int8 else source.dtype
        self._greeting = framing.Greeting(
            source.samples, source.bands, dtype, source.wavelengths_nm, source.ignore_value
        )
        self._frame = np.empty((1, source.bands, source.samples), dtype)
        self._reader: socket.socket | None = None
        self._connections = 0
        self._flying = False
        self._give_up = math.inf
        self._stopped = False

    def play(self) -> ReplayReport:
        """Wait for a reader, send the flight, and return when it has ended."""
        self._await_start()
        start = time.monotonic()
        epoch = time.time_ns()
        line = 0
        sent = 0
        self._give_up = min(self._give_up, start + self._lines / self._rate + _LINGER_SECONDS)
        with progress_bar("replay", self._lines, "line") as bar:
            while line < self._lines and not self._stopped:
                late = time.monotonic() - start - line / self._rate
                if late < 0:
                    self._attend(-late)
                    continue
                if late > self._buffer:
                    step = math.ceil((late - self._buffer) * self._rate)
                else:
                    step = 1
                    self._attend(0)
                    sent += self._send_line(line, epoch + round(line / self._rate * 1e9))
                line = min(line + step, self._lines)
                bar.update(step)
        seconds = time.monotonic() - start
        self._say_done(line)
        return ReplayReport(line, sent, line - sent, self._connections, seconds)

    def stop(self) -> None:
        """End the flight early but cleanly. Safe from another thread or a signal handler."""
        self._stopped = True
        self._give_up = time.monotonic() + _LINGER_SECONDS

    def close(self) -> None:
        """Release the port and the cube."""
        self._hang_up()
        self._resources.close()

    def __enter__(self) -> Replay:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _await_start(self) -> None:
        while not self._stopped and not self._flying:
            waiting = [self._listener, *filter(None, [self._reader])]
            ready = select.select(waiting, [], [], _TICK_SECONDS)[0]
            if self._reader and self._reader in ready:
                with contextlib.suppress(OSError):
                    self._flying = self._reader.recv(1) == framing.START
                if not self._flying:
                    self._hang_up()
            elif ready:
                self._attend(0)

    def _attend(self, wait: float) -> None:
        """Sleep, but let a reader in. The newest wins: the old link may be dead without a sign."""
        if select.select([self._listener], [], [], min(wait, _TICK_SECONDS))[0]:
            try:
                reader = self._listener.accept()[0]
            except (BlockingIOError, ConnectionError):
                return
            self._hang_up()
            self._reader = reader
            self._connections = self._connections + 1
            reader.setblocking(False)
            reader.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._send_bytes(self._greeting.pack(waits=not self._flying))

    def _send_line(self, line: int, stamp: int) -> bool:
        cube, size = self._cube, self._frame.nbytes
        if not self._send_bytes(framing.RECORD.pack(framing.LINE, size, line, stamp), _MORE):
            return False
        if isinstance(cube, RawCube) and cube.verbatim and cube.dtype == self._frame.dtype:
            return self._send(size, partial(_from_file, cube, line % cube.lines, size))
        cube.read_into(line % cube.lines, self._frame)
        return self._send_bytes(bytes_of(self._frame))

    def _say_done(self, lines: int) -> None:
        record = framing.RECORD.pack(framing.DONE, 0, lines, time.time_ns())
        self._attend(0)
        while not self._send_bytes(record) and self._flying and time.monotonic() < self._give_up:
            self._attend(_TICK_SECONDS)
        self._hang_up()

    def _send_bytes(self, data: bytes | memoryview, flags: int = 0) -> bool:
        return self._send(len(data), lambda reader, done: reader.send(data[done:], flags))

    def _send(self, size: int, write: Callable[[socket.socket, int], int]) -> bool:
        """Finish a record that has been begun, or cut the link. The clock runs on meanwhile."""
        done = 0
        while self._reader and done < size:
            try:
                done += write(self._reader, done)
            except BlockingIOError:
                newcomer = select.select([self._listener], [self._reader], [], _TICK_SECONDS)[0]
                if newcomer or time.monotonic() > self._give_up:
                    self._hang_up()
            except OSError:
                self._hang_up()
        return done == size

    def _hang_up(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None


def _from_file(cube: RawCube, line: int, size: int, reader: socket.socket, done: int) -> int:
    """Send from the page cache to the socket, without passing through this process."""
    position = cube.offset + line * size + done
    if count := os.sendfile(reader.fileno(), cube.file.fileno(), position, size - done):
        return count
    raise SwathError(cube.path, "was truncated while it was being played", "Copy it again.")


def _listen(host: str, port: int) -> socket.socket:
    subject = f"{host}:{port}"
    fix = "Choose another --host or --port; port 0 takes a free one."
    if not 0 <= port <= 65535:
        raise SwathError(subject, "has no valid port", fix)
    family, address = framing.resolve(host, port, subject)[0]
    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        cause = f"cannot be listened on: {os.strerror(error.errno or 0)}"
        raise SwathError(subject, cause, fix) from error
    if sys.platform == "linux" and ipaddress.ip_address(address[0]).is_loopback:
        # Loopback has no congestion, and where BBR is the default its pacing timers only cost CPU.
        with contextlib.suppress(OSError):
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
    listener.setblocking(False)
    return listener
