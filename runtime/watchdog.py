"""Tells systemd, if it is listening, that a run is alive: see sd_notify(3)."""

import contextlib
import os
import socket


class Watchdog:
    """The link to systemd's watchdog. Making one reports that the service is ready."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        # Another process's watchdog is not ours to feed.
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._address = ("\0" + address[1:] if address.startswith("@") else address) * ours
        self._progress = 0
        self._send(b"READY=1")

    def feed(self, progress: int) -> None:
        """Report life if `progress` has moved, as a thread that merely ticks proves nothing."""
        if progress != self._progress:
            self._progress = progress
            self._send(b"WATCHDOG=1")

    def stop(self) -> None:
        """Report stopping, so that a long last flush gets the unit's time for stopping."""
        self._send(b"STOPPING=1")

    def _send(self, message: bytes) -> None:
        if self._address:
            with (
                contextlib.suppress(OSError),
                socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link,
            ):
                link.sendto(message, socket.MSG_DONTWAIT, self._address)
