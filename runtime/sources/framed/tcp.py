"""Scan lines from a TCP sender. A break costs the lines sent meanwhile, and nothing else."""

import itertools
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from numpy.typing import NDArray

from ....formats.errors import SwathError
from ..base import Received, Source, Times
from ..numbering import Numbering
from ..records import bytes_of
from . import framing
from .link import Link

_RETRY_SECONDS = 0.05
_MAX_GARBLED = 3  # connections in a row


class _GarbledError(Exception):
    pass


class TcpSource(Source):
    live = True

    def __init__(self, address: str, wait: float) -> None:
        self.name = address
        self._addresses = itertools.cycle(framing.resolve(*_host_and_port(address), address))
        self._link: Link | None = None
        self._record: tuple[int, int] | None = None  # read, with its payload still to come
        self._numbering = Numbering(self)
        self._fresh = True
        self._garbled = 0
        self._retry_at = 0.0
        self._greeting = greeting = self._first_greeting(wait)
        self.samples, self.bands, self.dtype = greeting.samples, greeting.bands, greeting.dtype
        self.wavelengths_nm, self.ignore_value = greeting.wavelengths_nm, greeting.ignore_value

    def read(self, out: NDArray[Any], times: Times, timeout: float) -> Received | None:
        deadline = time.monotonic() + timeout
        while self.lines is None:
            try:
                link = self._ready_link(deadline)
                if link and (received := self._receive(link, out, times, deadline)):
                    return received
            except (OSError, EOFError, _GarbledError) as error:
                self._break(error)
            if self.lines is None and time.monotonic() >= deadline:
                return Received(self._numbering.next_line, 0)
        return None

    def counters(self) -> Mapping[str, int]:
        return dict(self._numbering.counters)

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link, self._record, self._fresh = None, None, True
        self._retry_at = time.monotonic() + _RETRY_SECONDS

    def _first_greeting(self, wait: float) -> framing.Greeting:
        deadline = time.monotonic() + wait
        cause = "it sent no greeting"
        while True:
            try:
                if (link := self._dial(deadline)) and (greeting := link.greet(deadline)):
                    return greeting
            except (OSError, EOFError) as error:
                cause = _describe(error)
                self.close()
            except BaseException:
                self.close()
                raise
            if time.monotonic() >= deadline:
                self.close()
                fix = "Start the camera or swath replay, check the address, or raise --wait."
                raise SwathError(self.name, f"could not be opened in {wait:g} s: {cause}", fix)

    def _dial(self, deadline: float) -> Link | None:
        if self._link is None:
            time.sleep(max(min(self._retry_at, deadline) - time.monotonic(), 0))
            if time.monotonic() >= self._retry_at:
                self._link = Link(*next(self._addresses), self.name)
        return self._link

    def _ready_link(self, deadline: float) -> Link | None:
        if not (link := self._dial(deadline)) or not (greeting := link.greet(deadline)):
            return None
        if self._fresh:
            framing.check_unchanged(greeting, self._greeting, self.name)
        if link.sender_waits:
            link.start()
            if self._numbering.last_count is None:
                self._numbering.last_count = -1  # line 0 is ours, so its loss counts too
        return link

    def _receive(
        self, link: Link, out: NDArray[Any], times: Times, deadline: float
    ) -> Received | None:
        payload = bytes_of(out[0])
        self._record = self._record or self._next_record(link, len(payload), deadline)
        if self._record is None or not link.records.fill(payload, deadline):
            return None
        (count, stamp), self._record = self._record, None
        times[0] = arrival, seconds = time.monotonic(), stamp / 1e9
        line = self._numbering.line(count, arrival, seconds, trusted=True)
        self._fresh, self._garbled = False, 0
        return Received(line, 1, self._numbering.take_outage())

    def _next_record(self, link: Link, size: int, deadline: float) -> tuple[int, int] | None:
        record = bytearray(framing.RECORD.size)
        if not link.records.fill(memoryview(record), deadline):
            return None
        kind, length, count, stamp = framing.RECORD.unpack(record)
        if (kind, length) not in ((framing.LINE, size), (framing.DONE, 0)):
            raise _GarbledError(f"expected a LINE of {size} bytes, got {kind!r} of {length}")
        if kind == framing.DONE:
            gap = self._numbering.gap(count, time.monotonic(), stamp / 1e9, trusted=True)
            self.lines = self._numbering.next_line + (gap or 0)
            self.close()
            return None
        if count == self._numbering.last_count and not self._fresh:
            raise _GarbledError(f"line {count} cannot follow line {self._numbering.last_count}")
        return count, stamp

    def _break(self, error: Exception) -> None:
        self.close()
        self._garbled += isinstance(error, _GarbledError)
        if self._garbled >= _MAX_GARBLED:
            raise SwathError(self.name, f"keeps breaking the framing: {error}", framing.SENDER_FIX)
        self._numbering.interrupt(f"the link broke ({_describe(error)})")


def _describe(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(address)
        if parts.hostname and parts.port and parts.path in ("", "/"):
            return parts.hostname, parts.port
    except ValueError:
        pass
    fix = f"Write it as tcp://HOST:PORT, such as tcp://127.0.0.1:{framing.DEFAULT_PORT}."
    raise SwathError(address, "is not a valid address", fix)
