"""The bytes that an autopilot or a GPS sends. Nothing is ever written back."""

from __future__ import annotations

import contextlib
import os
import re
import select
import socket
import termios
import time
import tty
from collections.abc import Callable, Iterator
from functools import partial

from ...formats.errors import SwathError
from .addresses import Address

RETRY_SECONDS = 0.5
SILENT_SECONDS = 5.0  # after which a connection is made afresh
_BYTES = 1 << 16


class AutopilotPort:
    """`udp://ADDRESS:PORT` listens, `tcp://HOST:PORT` connects, and `DEVICE[:BAUD]` is opened."""

    def __init__(self, name: str) -> None:
        self.trouble = ""
        """Why the port is not open, if it is not."""
        self._open: Callable[[], int]
        if name.startswith("udp"):
            listener = Address.parse(name.replace("udpin:", "udp:", 1)).listen()
            self._open = lambda: os.dup(listener.fileno())
        elif name.startswith("tcp"):
            self._open = partial(_connect, Address.parse(name, "tcp"))
        elif match := re.fullmatch(r"(/.+?)(?:[:,]([0-9]+))?", name):
            if match[2] and not getattr(termios, f"B{match[2]}", 0):
                raise SwathError(name, "has no usual baud rate", "Give one like 57600 or 115200.")
            if os.path.isfile(match[1]) or os.path.isdir(match[1]):
                raise SwathError(name, "is not a serial port", "Give a log to swath georef --log.")
            self._open = partial(_open_serial, match[1], match[2])
        else:
            fix = "Give udp://ADDRESS:PORT, tcp://HOST:PORT, or a device as /dev/ttyUSB0:57600."
            raise SwathError("--navigation", f"cannot take {name!r}", fix)

    def chunks(self) -> Iterator[bytes]:
        """Yield the bytes as they arrive, for ever: a missing or lost port is opened again."""
        while True:
            try:
                with contextlib.ExitStack() as stack:
                    descriptor = self._open()
                    self.trouble = ""
                    stack.callback(os.close, descriptor)
                    while select.select([descriptor], [], [], SILENT_SECONDS)[0]:
                        if not (chunk := os.read(descriptor, _BYTES)):
                            break
                        yield chunk
            except (OSError, termios.error, UnicodeError) as error:
                self.trouble = str(error.args[-1])
            time.sleep(RETRY_SECONDS / 10 if not self.trouble else RETRY_SECONDS)


def _connect(address: Address) -> int:
    return socket.create_connection((address.host, address.port), SILENT_SECONDS).detach()


def _open_serial(device: str, baud: str | None) -> int:
    descriptor = os.open(device, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        if os.isatty(descriptor):
            tty.setraw(descriptor)  # or the terminal driver would echo every byte to the autopilot
            settings = termios.tcgetattr(descriptor)
            settings[2] |= termios.CLOCAL | termios.CREAD
            settings[4:6] = [getattr(termios, f"B{baud}")] * 2 if baud else settings[4:6]
            termios.tcsetattr(descriptor, termios.TCSANOW, settings)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor
