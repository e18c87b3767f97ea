"""Positions and attitudes from a live MAVLink stream, and the height of the take-off point."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....formats.errors import require
from ....formats.navigation.attitude import euler_angles
from ....formats.navigation.trajectory import ANGLES
from ...geometry.level import metres_per_degree
from ..readings import NavigationReading

Component = tuple[int, int]
"""A MAVLink system id and component id."""
_AUTOPILOT = 1  # the component id
_ARMED = 128  # a flag in a heartbeat's mode
_POSITION, _ATTITUDES = "GLOBAL_POSITION_INT", ("ATTITUDE", "ATTITUDE_QUATERNION")
_CHOICE_MESSAGES = 100  # attitudes from the component that is followed, after which it stays so
_MOVED_METRES, _AIRBORNE_METRES = 5.0, 5.0
_SAME_METRES = 0.1
HOME_SECONDS = 10.0  # in flight with one home, after which a new home is not the take-off point
STREAM_RATES = (
    "Set its stream rates for this port: SRn_POSITION and SRn_EXTRA1 to 10 in ArduPilot, or "
    "MAV_n_MODE to Onboard in PX4"
)


class Mavlink:
    """Follows one component, as a gimbal, a ground station or a second aircraft may share a link.

    That is the autopilot of `system`. By default it is the first component that sends a position,
    unless an autopilot soon sends attitudes far more often: a relayed aircraft's are few.
    """

    def __init__(self, system: int | None = None) -> None:
        dialect = require("pymavlink.dialects.v20.common", "autopilot", "--navigation")
        self._parser = dialect.MAVLink(None)
        self._parser.robust_parsing = True
        self._system = system
        self.sender: Component | None = None
        self._attitudes = Counter[Component]()
        self._aircraft = set[int]()  # the systems whose autopilots send positions
        self._kinds = set[str]()  # of the messages that have come from the sender or an autopilot
        self._has_euler = self._has_fix = False
        self.home = Home()

    @property
    def trouble(self) -> str:
        """What may explain a lack of readings."""
        if self._system is not None and not self._kinds and self._aircraft:
            return f"system {self._system} is not heard, but {min(self._aircraft)} is"
        if _POSITION in self._kinds and not self._has_fix:
            return "the autopilot has no GPS fix"
        has_attitude = not self._kinds.isdisjoint(_ATTITUDES)
        if has_attitude and _POSITION not in self._kinds:
            return f"the autopilot has no GPS fix, or does not send its position. {STREAM_RATES}"
        if self._kinds and not has_attitude:
            return f"the autopilot is heard, but does not send it. {STREAM_RATES}"
        return ""

    @property
    def doubt(self) -> str:
        """A warning if the choice of the aircraft is a guess."""
        if self._system is not None or not self.sender or len(self._aircraft) < 2:
            return ""
        heard = f"several aircraft are on the link, and system {self.sender[0]} is followed"
        return f"{heard}; --navigation-system names the one with the camera"

    @property
    def chosen(self) -> Component | None:
        """The component that is followed, once that can no longer change."""
        return self.sender if self._attitudes[self.sender or (0, 0)] >= _CHOICE_MESSAGES else None

    def keep_to(self, system: int, component: int) -> None:
        """Follow the component that an earlier process had `chosen`."""
        self.sender = system, component
        self._attitudes[self.sender] = _CHOICE_MESSAGES

    def feed(self, chunk: bytes) -> Iterator[NavigationReading]:
        for message in self._parser.parse_buffer(chunk) or ():
            kind = message.get_type()
            sender = message.get_srcSystem(), message.get_srcComponent()
            if kind == _POSITION and sender[1] == _AUTOPILOT:
                self._aircraft.add(sender[0])
            if self._system not in (None, sender[0]):
                continue
            self._choose(kind, sender)
            if sender == self.sender or (not self.sender and sender[1] == _AUTOPILOT):
                self._kinds.add(kind)
            values = self._values(kind, message) if sender == self.sender else None
            if values and not self._is_contested():
                yield NavigationReading(message.time_boot_ms / 1e3 or None, values)

    def _choose(self, kind: str, sender: Component) -> None:
        self._attitudes[sender] += kind in _ATTITUDES
        if not self.sender:
            if kind == _POSITION and not any(self._outranks(o, sender) for o in self._attitudes):
                self.sender = sender
        elif not self.chosen and self._outranks(sender, self.sender):
            self.sender = sender
            self._kinds = set()
            self._has_euler = self._has_fix = False
            self.home = Home()

    def _is_contested(self) -> bool:
        """Tell whether another autopilot may yet take the place of the one that is followed."""
        own = self._attitudes[self.sender or (0, 0)]
        rivals = (count for sender, count in self._attitudes.items() if sender[1] == _AUTOPILOT)
        return not self.chosen and max(rivals, default=0) > own + 1

    def _outranks(self, rival: Component, sender: Component) -> bool:
        own = self._attitudes[sender]
        if sender[1] != _AUTOPILOT and not own:
            return rival[1] == _AUTOPILOT and self._attitudes[rival] > 0
        return rival[1] == _AUTOPILOT and self._attitudes[rival] > 2 * own + 5

    def _values(self, kind: str, message: Any) -> dict[str, float] | None:
        if kind == "HEARTBEAT":
            self.home.disarmed = not message.base_mode & _ARMED
        if kind == _POSITION:
            fix = {"lat": message.lat / 1e7, "lon": message.lon / 1e7, "alt": message.alt / 1e3}
            self._has_fix = bool(message.lat or message.lon)
            if self._has_fix:
                self.home.add(fix, message.relative_alt / 1e3, message.time_boot_ms / 1e3)
            return fix
        if kind == "ATTITUDE":
            self._has_euler = True
            return {key: math.degrees(getattr(message, key)) for key in ANGLES}
        if kind == "ATTITUDE_QUATERNION" and not self._has_euler:
            parts = np.array([[message.q1], [message.q2], [message.q3], [message.q4]])
            return {key: float(angle[0]) for key, angle in euler_angles(parts).items()}
        return None


class Home:
    """The height of the take-off point, which the autopilot may set late and more than once."""

    def __init__(self) -> None:
        self.height: float | None = None
        self.final = False
        """Whether the aircraft has taken off from there."""
        self.disarmed = False
        self._first_fix: dict[str, float] | None = None
        self._moved = False
        self._since = 0.0

    @property
    def is_heard(self) -> bool:
        return self._first_fix is not None

    def add(self, fix: dict[str, float], above_home: float, seconds: float) -> None:
        """Take a position with its height above home, at `seconds` on the autopilot's clock."""
        first = self._first_fix = self._first_fix or fix
        north, east = metres_per_degree(fix["lat"])
        away = math.hypot((fix["lat"] - first["lat"]) * north, (fix["lon"] - first["lon"]) * east)
        self._moved = self._moved or away > _MOVED_METRES
        if self.final:
            return
        height = round(fix["alt"] - above_home, 3)
        if not self._moved and (height == 0 or (self.disarmed and above_home > _AIRBORNE_METRES)):
            # PX4 gives a home at sea level until it has one, and a parked aircraft is not above it.
            self.height = None
        elif self.height is None or abs(height - self.height) > _SAME_METRES:
            self.height = height
            self._since = seconds
        elif not (self._moved and height and above_home > _AIRBORNE_METRES):
            self._since = seconds
        else:
            self.final = seconds - self._since >= HOME_SECONDS
