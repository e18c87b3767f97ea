"""A camera on loopback that fails on request, and remembers every line that it sent."""

import bisect
import contextlib
import math
import queue
import select
import socket
import threading
import time
from array import array
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...runtime.sources.framed import framing

MARK = 4  # values at the start of a line, which spell its serial number
_BASE = 1000
_BUFFER_SECONDS = 0.25  # a line that cannot be sent within this is dropped
_POLL_SECONDS, _SEND_SECONDS = 0.02, 300.0


def mark_of(serial: int) -> NDArray[np.uint16]:
    return np.array([serial // _BASE**k % _BASE + 1 for k in range(MARK)], np.uint16)


def serial_of(line: NDArray[np.uint16]) -> int:
    return sum((int(digit) - 1) * int(_BASE**k) for k, digit in enumerate(line[:MARK]))


class FaultyCamera:
    """Every exposure has a serial number, sent or not. Its line is a frame of the scene, marked."""

    def __init__(self, scene: NDArray[np.uint16], greeting: framing.Greeting, rate: float) -> None:
        self._frames = scene.reshape(len(scene), -1)
        self._greeting = greeting
        self._rate = rate
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self._link: socket.socket | None = None
        self._orders: queue.Queue[Callable[[], None]] = queue.Queue()
        self._zero: int | None = None  # the serial number that the counter calls 0
        self._due = time.monotonic()
        self._away_until = 0.0
        self._epoch = time.time() - time.monotonic()
        self._started = self._paused = self._closed = False
        self.serial = 0
        self.sent = array("q")
        self.restarts: list[int] = []
        self.pauses: list[int] = []
        self.held = False
        """While this is set, lines are exposed but not sent."""
        self._thread = threading.Thread(target=self._work, name="swath-camera", daemon=True)
        self._thread.start()

    def is_line(self, serial: int, line: NDArray[np.uint16]) -> bool:
        """Tell whether `line`, whose mark is `serial`, is what was sent."""
        frame = self._frames[serial % len(self._frames)]
        return bool(self.count(serial, serial + 1)) and np.array_equal(line[MARK:], frame[MARK:])

    def count(self, start: int, stop: float = math.inf) -> int:
        """Count how many of these serial numbers were sent."""
        return bisect.bisect_left(self.sent, stop) - bisect.bisect_left(self.sent, start)

    def disconnect(self, seconds: float) -> None:
        """Break the link in the middle of a line, for `seconds`. The camera counts on."""

        def cut() -> None:
            self._send(whole=False)
            self._hang_up(seconds)

        self._order(cut)

    def restart(self, seconds: float) -> None:
        """Take the camera away for `seconds`. It comes back counting from 0."""

        def reset() -> None:
            self._hang_up(seconds)
            self._zero = None
            self.restarts.append(self.serial)

        self._order(reset)

    def pause(self, paused: bool) -> None:
        """Stop the trigger, or start it again."""

        def switch() -> None:
            self._paused = paused
            self._due = time.monotonic()
            self.pauses += [self.serial] * paused

        self._order(switch)

    def land(self) -> None:
        """End the flight in good order."""

        def done() -> None:
            self._write(framing.RECORD.pack(framing.DONE, 0, self.serial - (self._zero or 0), 0))
            self._hang_up(math.inf)

        self._order(done)

    def close(self) -> None:
        self._closed = True
        self._thread.join(_SEND_SECONDS)
        self._hang_up(math.inf)
        self._listener.close()

    def _order(self, step: Callable[[], None]) -> None:
        self._orders.put(step)
        self._orders.join()

    def _work(self) -> None:
        while not self._closed:
            with contextlib.suppress(queue.Empty):
                self._orders.get_nowait()()
                self._orders.task_done()
            self._accept_reader(_POLL_SECONDS if self._paused else self._due - time.monotonic())
            late = time.monotonic() - self._due
            if self._paused or late < 0:
                continue
            if late > _BUFFER_SECONDS:
                self._advance(math.ceil((late - _BUFFER_SECONDS) * self._rate))
            else:
                self._send()

    def _accept_reader(self, wait: float) -> None:
        """Sleep, but let a reader in. Nothing is sent to one before it asks."""
        watched = [self._listener] * (time.monotonic() >= self._away_until)
        watched += [self._link] if self._link and not self._started else []
        ready = select.select(watched, [], [], min(max(wait, 0), _POLL_SECONDS))[0]
        try:
            if self._listener in ready:
                self._hang_up(0)
                self._link = self._listener.accept()[0]
                self._link.settimeout(_SEND_SECONDS)
                self._write(self._greeting.pack(waits=True))
            elif ready and self._link:
                self._started = self._link.recv(1) == framing.START
                if not self._started:
                    self._hang_up(0)
        except OSError:
            self._hang_up(0)

    def _send(self, whole: bool = True) -> None:
        if self._started and not self.held:
            self._zero = self.serial if self._zero is None else self._zero
            frame = self._frames[self.serial % len(self._frames)]
            stamp = self._epoch + self._due
            count = self.serial - self._zero
            head = framing.RECORD.pack(framing.LINE, frame.nbytes, count, int(stamp * 1e9))
            self._write(head + mark_of(self.serial).tobytes())
            if whole:  # noted first, as it may be on disk before this thread runs again
                self.sent.append(self.serial)
            self._write(frame[MARK : None if whole else len(frame) // 2].data)
        self._advance(1)

    def _advance(self, lines: int) -> None:
        self.serial += lines
        self._due += lines / self._rate

    def _write(self, data: bytes | memoryview) -> None:
        try:
            if self._link:
                self._link.sendall(data)
        except OSError:
            self._hang_up(0)

    def _hang_up(self, seconds: float) -> None:
        if self._link:
            self._link.close()
        self._link = None
        self._started = False
        self._away_until = time.monotonic() + seconds
