"""Where the aircraft truly was, and what its camera saw. It shares no geometry with Swath's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.text.values import Values

SAMPLES, BANDS, FOV, LINE_RATE = 64, 3, 30.0, 50.0
TARGET_RADIUS, _TARGET_SPACING = 2.5, 18.0  # metres
PARKED_HEIGHT = 0.3  # metres
_STEP = 0.01  # seconds
_GRAVITY = 9.81
Places = NDArray[np.complex128]
"""Metres north of the take-off point, plus i times metres east."""


@dataclass(frozen=True)
class Phase:
    name: str
    """`ground`, `climb`, `line`, `turn`, `hover` or `descent`."""
    start: float
    end: float


class Truth:
    """A multirotor's sortie over level ground. Times are seconds from the camera's start."""

    def __init__(self, random: np.random.Generator) -> None:
        self.lat = float(random.uniform(-60, 65))
        self.lon = float(random.choice([random.uniform(-179, 179), 179.9995]))
        self.ground = float(round(random.uniform(20, 1500)))
        self.height = float(random.uniform(70, 110))
        self.phases: list[Phase] = []
        speed, turn_rate, climb = self._plan(random)
        self._times = _STEP * np.arange(len(speed))
        self.seconds = float(self._times[-1])
        course = random.uniform(0, math.tau) + _STEP * np.cumsum(turn_rate)
        self._places = _STEP * np.cumsum(speed * np.exp(1j * course))
        self._heights = PARKED_HEIGHT + _STEP * np.cumsum(climb).clip(0)
        aloft = np.clip(self._heights / 5 - 0.1, 0, 1)
        sway = [
            aloft * size * np.sin(self._times * random.uniform(0.7, 1.5)) for size in (2.5, 1, 1.5)
        ]
        self._angles = {
            "roll": np.degrees(np.arctan(speed * turn_rate / _GRAVITY)) + sway[0],
            "pitch": sway[1],
            "yaw": np.degrees(course) + sway[2],
        }
        self._scatter = random.uniform(-4, 4, (64, 64)) + 1j * random.uniform(-4, 4, (64, 64))
        self._scatter[0, 0] = 0  # the aircraft waits over a target

    def _plan(self, random: np.random.Generator) -> list[Values]:
        """Lay out the phases, and return the speed, the rate of turn and the climb at each step."""
        cruise = random.uniform(8, 14)
        turn = cruise / random.uniform(18, 24) * random.choice([-1, 1])
        rise = self.height / 10
        half_line = ("line", 9, cruise, 0, 0)
        plan = [
            ("ground", random.uniform(10, 25), 0, 0, 0),
            ("climb", 10, 0, 0, rise),
            ("line", 18, cruise, 0, 0),
            ("turn", math.pi / abs(turn), cruise, turn, 0),
            half_line,
            ("hover", random.uniform(5, 9), 0, 0, 0),
            half_line,
            ("turn", math.pi / abs(turn), cruise, -turn, 0),
            ("line", 18, cruise, 0, 0),
            ("descent", 10, 0, 0, -rise),
            ("ground", 6, 0, 0, 0),
        ]
        steps = [round(seconds / _STEP) for _, seconds, *_ in plan]
        ends = _STEP * np.cumsum(steps)
        for (name, *_), count, end in zip(plan, steps, ends.tolist(), strict=True):
            self.phases.append(Phase(name, end - count * _STEP, end))
        window = np.hanning(round(3 / _STEP))
        rates = np.repeat([each[2:] for each in plan], steps, axis=0).T
        return [np.convolve(each, window / window.sum(), "same") for each in rates]

    def during(self, times: Values, *names: str, margin: float = 0) -> NDArray[np.bool_]:
        """Mark the `times` that lie at least `margin` seconds inside a phase with such a name."""
        spans = [(p.start + margin, p.end - margin) for p in self.phases if p.name in names]
        return np.asarray(np.any([(times > a) & (times < b) for a, b in spans], axis=0))

    def pose(self, times: Any) -> tuple[Places, Values, dict[str, Values]]:
        """Return the aircraft's place, its height above the ground, and its angles in degrees."""
        angles = {key: np.interp(times, self._times, each) for key, each in self._angles.items()}
        place: Any = np.interp(times, self._times, self._places)
        return place, np.interp(times, self._times, self._heights), angles

    def seen(self, times: Values) -> Places:
        """Return `[lines, samples]`: the ground at the centre of each pixel."""
        place, height, angles = self.pose(times[:, None])
        roll, pitch, yaw = (np.radians(angles[key]) for key in ("roll", "pitch", "yaw"))
        across = math.tan(math.radians(FOV / 2)) * ((2 * np.arange(SAMPLES) + 1) / SAMPLES - 1)
        right = across * np.cos(roll) - np.sin(roll)
        down = across * np.sin(roll) + np.cos(roll)
        ahead = np.tan(pitch) + 1j * right / (down * np.cos(pitch))
        return np.asarray(place + height * ahead * np.exp(1j * yaw))

    def nearest_target(self, places: Places) -> Places:
        """Return the centre of the target in each place's square of the ground."""
        north, east = (np.rint(each / _TARGET_SPACING) for each in (places.real, places.imag))
        scatter = self._scatter[north.astype(int) % 64, east.astype(int) % 64]
        return np.asarray(_TARGET_SPACING * (north + 1j * east) + scatter)

    def is_target(self, places: Places) -> NDArray[np.bool_]:
        return np.asarray(np.abs(places - self.nearest_target(places)) < TARGET_RADIUS)

    def degrees(self, places: Any) -> tuple[Any, Any]:
        """Return the latitude and longitude of `places`."""
        north, east = self._metres_a_degree()
        return self.lat + places.real / north, (self.lon + places.imag / east + 180) % 360 - 180

    def metres(self, lat: Any, lon: Any) -> Any:
        """Undo `degrees`."""
        north, east = self._metres_a_degree()
        return (lat - self.lat) * north + 1j * ((lon - self.lon + 180) % 360 - 180) * east

    def _metres_a_degree(self) -> tuple[float, float]:
        """Use the usual series for WGS 84, which is good to a centimetre over a sortie."""
        lat = math.radians(self.lat)
        north = 111_132.95 - 559.82 * math.cos(2 * lat) + 1.175 * math.cos(4 * lat)
        return north, 111_412.84 * math.cos(lat) - 93.5 * math.cos(3 * lat)
