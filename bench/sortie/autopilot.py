"""The sortie's autopilot or INS, and whoever else talks on its link."""

import functools
import math
import operator
import time
from typing import Any

import numpy as np

from ...formats.errors import require
from .plan import Plan

RATE = 20  # attitudes a second; every second one comes with a position
ERROR = 0.1  # metres, the most by which a position that is not a fault's is wrong
_BOOTED_FOR = 4000.0  # seconds before the camera's start
_EXCURSION_METRES = 20, 5000
_ARMED = 128


class SortieAutopilot:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        dialect = require("pymavlink.dialects.v20.common", "autopilot", "swath faults --sorties")
        senders = {"own": (1, 1), "gimbal": (1, 154), "station": (255, 190), "other": (2, 1)}
        self._links = {name: dialect.MAVLink(None, *ids) for name, ids in senders.items()}
        self._count: int | None = None
        self._held: list[bytes] = []

    def due(self, now: float) -> list[bytes]:
        """Return the datagrams that the link delivers by `now`."""
        last = math.floor(now * RATE)
        for count in range(last if self._count is None else self._count + 1, last + 1):
            if not self._plan.active("navigation outage", count / RATE):
                self._held.append(self._datagram(count))
        self._count = last
        if self._plan.active("navigation stall", now):
            return []
        due = self._held
        self._held = []
        return due

    def _datagram(self, count: int) -> bytes:
        plan = self._plan
        moment = count / RATE
        frozen = plan.active("frozen fix", moment)
        fixed_at = math.floor(frozen.start * RATE / 2) * 2 / RATE if frozen else moment
        place, height, _ = plan.truth.pose(fixed_at)
        noise = np.random.default_rng(abs(round(fixed_at * RATE))).uniform(-0.7, 0.7, 2) * ERROR
        place = place + complex(*noise)
        if excursion := plan.active("excursion", moment):
            metres = np.geomspace(*_EXCURSION_METRES, 100)[int(100 * excursion.size)]
            place = place + metres * np.exp(1j * excursion.start)
        fix = (*plan.truth.degrees(place), plan.truth.ground + float(height))
        angles = {key: float(each) for key, each in plan.truth.pose(moment)[2].items()}
        write = self._mavlink if plan.mavlink else self._nmea
        return write(count, fix if moment >= plan.first_fix else None, angles)

    def _mavlink(self, count: int, fix: Any, angles: dict[str, float]) -> bytes:
        plan, own = self._plan, self._links["own"]
        moment = count / RATE
        boot = round((moment + _BOOTED_FOR) * 1e3) % (1 << 32)
        turn = [math.remainder(math.radians(angle), math.tau) for angle in angles.values()]
        messages = [("own", own.attitude_encode(boot, *turn, 0, 0, 0))]
        if count % RATE == 0:
            mode = _ARMED * (moment > plan.truth.phases[0].end - 3)
            messages.insert(0, ("own", own.heartbeat_encode(2, 12, mode, 0, 4)))
        if count % 2 == 0 and fix:
            # PX4 has a home at sea level at first, and its first real one may be well out.
            home = plan.truth.ground - 30 * (moment < plan.home_set + 1)
            above = fix[2] - home * (moment >= plan.home_set)
            messages.append(("own", _position(own, boot, fix[0], fix[1], fix[2], above)))
        if plan.active("other senders", max(moment, 0)) and count % (RATE // 4) == 0:
            elsewhere = plan.truth.lat + 0.01, plan.truth.lon - 0.01, 900.0, 50.0
            others = [(name, _position(own, 5 * boot, *elsewhere)) for name in ("station", "other")]
            askew = own.attitude_encode(5 * boot, 0.5, -0.5, 1, 0, 0, 0)
            messages = [*others, ("gimbal", askew), ("other", askew), *messages]
        return b"".join(message.pack(self._links[sender]) for sender, message in messages)

    def _nmea(self, count: int, fix: Any, angles: dict[str, float]) -> bytes:
        # Until it has a fix, a receiver counts from its factory time.
        utc = float(self._plan.utc(count / RATE) if fix else 86_300 + count / RATE)
        whole, milliseconds = divmod(round(utc * 1e3), 1000)
        at = f"{time.strftime('%H%M%S', time.gmtime(whole))}.{milliseconds:03d}"
        roll, pitch, yaw = angles.values()
        sentences = [f"PASHR,{at},{yaw % 360:.3f},T,{roll:.3f},{pitch:.3f},0,0,0,0,1,1"]
        if count % 2 == 0 and fix:
            where = f"{_minutes(fix[0], 2, 'NS')},{_minutes(fix[1], 3, 'EW')}"
            sentences.append(f"GPGGA,{at},{where},1,12,0.8,{fix[2]:.2f},M,0,M,,")
        elif count % 2 == 0:
            sentences.append(f"GPGGA,{at},,,,,0,00,,,M,,M,,")
        if self._plan.active("other senders", max(count / RATE, 0)):
            sentences.append("SDDBT,12.1,f,3.7,M,2.0,F")
        checked = ((text, functools.reduce(operator.xor, text.encode())) for text in sentences)
        return "".join(f"${text}*{checksum:02X}\r\n" for text, checksum in checked).encode()


def _position(link: Any, boot: int, lat: float, lon: float, alt: float, above: float) -> Any:
    scaled = (round(each) for each in (lat * 1e7, lon * 1e7, alt * 1e3, above * 1e3))
    return link.global_position_int_encode(boot, *scaled, 0, 0, 0, 0)


def _minutes(degrees: float, width: int, sides: str) -> str:
    whole, minutes = divmod(round(abs(degrees) * 60, 7), 60)
    return f"{int(whole):0{width}d}{minutes:010.7f},{sides[int(degrees < 0)]}"
