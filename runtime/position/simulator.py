"""A stand-in for an autopilot, so that position in flight can be tried without an aircraft."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Iterator

import numpy as np

from ...formats.errors import require
from ..geometry.level import metres_per_degree
from .addresses import Address

START, GROUND, HEIGHT = (40.4710, -86.9930), 215.0, 120.0  # degrees, metres
METRES_A_LINE, TURN_RADIUS, RATE = 0.5, 400.0, 20.0


@contextlib.contextmanager
def simulated_autopilot(address: str, line_rate: float) -> Iterator[None]:
    """Send MAVLink to `address` from an aircraft that sets off north in a wide turn."""
    link = require("pymavlink.dialects.v20.common", "autopilot", address).MAVLink(None, 1, 1)
    sender, place = Address.parse(address).udp()
    ended = threading.Event()
    began = time.monotonic()
    per_north, per_east = metres_per_degree(START[0])

    def fly() -> None:
        while not ended.wait(1 / RATE):
            seconds = time.monotonic() - began
            turned = seconds * line_rate * METRES_A_LINE / TURN_RADIUS
            lat = START[0] + TURN_RADIUS * math.sin(turned) / per_north
            lon = START[1] + TURN_RADIUS * (1 - math.cos(turned)) / per_east
            where = np.rint(
                [float(lat) * 1e7, float(lon) * 1e7, (GROUND + HEIGHT) * 1e3, HEIGHT * 1e3]
            )
            boot = round(seconds * 1e3)
            yaw = math.remainder(turned, math.tau)
            position = link.global_position_int_encode(boot, *map(int, where), 0, 0, 0, 65535)
            attitude = link.attitude_encode(boot, 0, 0, yaw, 0, 0, 0)
            with contextlib.suppress(OSError):
                sender.sendto(position.pack(link) + attitude.pack(link), place)

    thread = threading.Thread(target=fly, name="swath-autopilot", daemon=True)
    with sender:
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
