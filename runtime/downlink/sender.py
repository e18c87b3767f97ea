"""The downlink's process: it follows a RUN folder, and paces its datagrams to the budget."""

from __future__ import annotations

import logging
import secrets
import socket
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ...formats.cubes.growing_image import committed_lines, read_lines
from ...formats.run.folder import CLASSES
from ...formats.run.scene import SCENE, Scene, read_scene
from ..companion import serve
from ..position.addresses import Address
from .datagram import FRAMING_BYTES, MAP, MAX_BYTES, NOTES, DatagramHeader, seal
from .notes import Note, pack
from .outbox import Outbox
from .pieces import encode_map

log = logging.getLogger(__name__)

TICK = 0.05
HORIZON = 0.8  # seconds within which every line that has been taken up is sent
NOTES_SECONDS = 0.25  # between datagrams of notes, so that they share a header
NOTES_SHARE = 0.6  # of the budget, at most
LAST_SECONDS = 3.0  # for the notes that are left when the run ends
ENDINGS = 4
_PER_WINDOW, _MIN_BYTES = 5, 250  # datagrams, which are small on a slow link
_JITTER = 0.03  # seconds by which datagrams may close up on their way to the radio
_MAX_NOTES = 64
_UNREPORTED = 1 << 18  # more datagrams than a sender can have sent since its last `state`


class Sender:
    def __init__(
        self,
        folder: Path,
        send: Callable[[bytes], None],
        kbps: float,
        key: bytes,
        packet_bytes: int = 28,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
        state: dict[str, Any] | None = None,
    ) -> None:
        """Follow `folder`. `packet_bytes` is what IP and UDP add, which the budget includes.

        With the `state` of a sender that died, the same flight goes on.
        """
        self._folder, self._send, self._key = folder, send, key
        self._clock = clock
        self._sleep = sleep
        self._rate = kbps * 1000 / 8
        self._overhead = FRAMING_BYTES + packet_bytes
        size = min(max(int(self._rate / _PER_WINDOW) - packet_bytes, _MIN_BYTES), MAX_BYTES)
        self._room = size - FRAMING_BYTES
        self._window = max(_PER_WINDOW * (size + packet_bytes) / self._rate, 1.0)  # seconds
        self._earlier = state or {}
        self._flight: int = self._earlier.get("flight", secrets.randbits(64))
        self._number: int = state["number"] + _UNREPORTED if state else 0
        self._run: tuple[Scene, Outbox] | None = None
        self._notes: deque[bytes] = deque()
        self._map: deque[bytes] = deque()
        self._recent: deque[tuple[float, int]] = deque()
        self._line: int = self._earlier.get("line", 0)
        self._sent_line = self._line  # up to which no piece of the map is waiting
        self._recent_bytes = 0
        self._notes_wait = False
        self._free_at = self._gather_at = self._notes_at = clock()

    @property
    def state(self) -> dict[str, Any]:
        notes = self._run[1].state if self._run else self._earlier.get("notes")
        own = {"flight": self._flight, "number": self._number, "line": self._sent_line}
        return own | {"notes": notes}

    def step(self, last: bool = False) -> float:
        if not self._run:
            if not (self._folder / SCENE).exists():
                return TICK
            scene = read_scene(self._folder)
            self._run = scene, Outbox(self._folder, scene, self._rate, self._earlier.get("notes"))
        if last or self._clock() >= self._gather_at:
            self._gather_at = self._clock() + TICK
            self._gather(*self._run, last)
        self._transmit(self._run[0])
        if not self._map:
            self._sent_line = self._line
        wake = min(self._free_at, self._gather_at) if self._notes or self._map else self._gather_at
        return max(wake - self._clock(), 0.001)

    def finish(self) -> None:
        self.step(last=True)
        if not self._run:
            return
        scene, outbox = self._run
        deadline = self._clock() + LAST_SECONDS
        while self._map or self._notes or (outbox.peek(1) and self._clock() < deadline):
            self._sleep(max(self._free_at - self._clock(), 0.001))
            if not self._notes and not self._map and outbox.peek(1):
                self._take_notes(outbox)
            self._transmit(scene)
        ending = outbox.ending(self._line)
        for _ in range(ENDINGS):
            self._notes += self._bodies(ending)
            while self._notes:
                self._sleep(max(self._free_at - self._clock(), TICK))
                self._transmit(scene)

    def _bodies(self, notes: list[Note]) -> list[bytes]:
        if body := pack(notes, self._room):
            return [body]
        return list(filter(None, (pack([each], MAX_BYTES - FRAMING_BYTES) for each in notes)))

    def _gather(self, scene: Scene, outbox: Outbox, last: bool) -> None:
        path = self._folder / CLASSES
        now = self._clock()
        end = committed_lines(path, scene.samples)
        end = end if end > 1 or last else 0  # an empty image shows one blank line
        if now >= self._notes_at or last:
            outbox.gather(now, last)
            if outbox.peek(1):
                self._take_notes(outbox)
        self._line = min(self._line, end)  # a resumed run goes back
        if end > self._line:
            queued = sum(len(body) + self._overhead for body in (*self._notes, *self._map))
            share = 1 - NOTES_SHARE if self._notes_wait else 1
            budget = (HORIZON * share - max(self._free_at - now, 0)) * self._rate - queued
            read = partial(read_lines, path, line_bytes=scene.samples)
            lines = range(self._line, end)
            bodies, fits = encode_map(
                read, lines, scene.samples, room=self._room, overhead=self._overhead, budget=budget
            )
            # Lines that find no room at all go with the next, which saves a header.
            if fits or last or not self._map:
                self._map += bodies
                self._line = end

    def _take_notes(self, outbox: Outbox) -> None:
        """Pack the most urgent notes: one datagram, or on a fast link all that fit their share."""
        spent = 0
        allowance = self._rate * NOTES_SECONDS * NOTES_SHARE
        while (notes := outbox.peek(_MAX_NOTES)) and spent < allowance:
            count = len(notes)
            while count > 1 and not pack(notes[:count], self._room):
                count = count * 3 // 4
            outbox.drop(count)
            for body in self._bodies(notes[:count]):
                self._notes.append(body)
                spent += len(body) + self._overhead
        self._notes_wait = bool(notes)
        self._notes_at = self._clock() + max(NOTES_SECONDS, spent / self._rate / NOTES_SHARE)

    def _fits_window(self, now: float, size: int) -> bool:
        """Book `size` bytes if the window has room. Even pacing alone could overfill it by one."""
        while self._recent and self._recent[0][0] <= now - self._window - _JITTER:
            self._recent_bytes -= self._recent.popleft()[1]
        if self._recent and self._recent_bytes + size > self._rate * self._window:
            self._free_at = self._recent[0][0] + self._window + _JITTER
            return False
        self._recent.append((now, size))
        self._recent_bytes += size
        return True

    def _transmit(self, scene: Scene) -> None:
        while (self._notes or self._map) and self._free_at <= (now := self._clock()):
            kind, queue = (NOTES, self._notes) if self._notes else (MAP, self._map)
            if not self._fits_window(now, len(queue[0]) + self._overhead):
                return
            body = queue.popleft()
            sent = int(time.time()) % (1 << 32)
            header = DatagramHeader(
                kind, self._flight, self._number, sent, scene.samples, classes=len(scene.classes)
            )
            self._number += 1
            # Waking late is made up for, a little, so that a fast link is not held to the timer.
            self._free_at = (
                max(self._free_at, now - 0.005) + (len(body) + self._overhead) / self._rate
            )
            self._send(seal(header, body, self._key))


def _start(
    folder: str, address: str, kbps: float, key: str, state: dict[str, Any] | None
) -> Sender:
    link, place = Address.parse(address).udp()
    link.setblocking(False)
    reported = set[int | None]()

    def send(datagram: bytes) -> None:
        try:
            link.sendto(datagram, place)
        except OSError as error:  # as good as lost on the way
            if error.errno not in reported:
                reported.add(error.errno)
                log.warning("%s: cannot be sent to: %s; trying on", address, error.strerror)

    packet_bytes = 48 if link.family == socket.AF_INET6 else 28
    return Sender(Path(folder), send, kbps, bytes.fromhex(key), packet_bytes, state=state)


if __name__ == "__main__":
    serve(_start)
