"""What goes wrong in one sortie, and when. The seed fixes all of it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...formats.text.values import Values
from .truth import Truth

SECONDS = {
    "camera pause": (0.3, 6),
    "camera stall": (0.3, 4),
    "navigation outage": (0.5, 5),
    "navigation stall": (0.3, 7),
    "excursion": (0.5, 5),
    "frozen fix": (1.5, 4),
    "downlink cut": (1, 10),
    "downlink loss": (5, 30),
    "other senders": (math.inf, math.inf),
    "suspension": (1, 4),
    "blocked terminal": (10, 120),
    "full disk": (1, 8),
    "kill": (0, 0),
}
"""Each fault, with the least and the most that it lasts."""
PROCESSES = "run", "navigator", "downlink", "view", "backend", "receiver"
_CHANCE = 0.5  # of each fault
_SUNDAY = 1_798_934_400  # a midnight, in Unix seconds; the GPS week turns 18 s before it


@dataclass(frozen=True)
class Fault:
    kind: str
    start: float
    end: float
    size: float
    """From 0 to 1, for a fault that has one."""


class Plan:
    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(abs(seed))
        self.truth = truth = Truth(random)
        take_off = truth.phases[0].end
        self.mavlink = bool(random.random() < 0.7)
        self.stamped = bool(random.random() < 0.7)
        self.kbps = float(random.choice([12, 56]))
        self.midnight = float(random.uniform(take_off, truth.seconds + 18))
        """When Sunday begins."""
        self.first_fix = float(random.uniform(2, 5))
        self.home_set = self.first_fix + float(random.uniform(0.5, 3))
        self.clock_error = float(random.choice([0, -1e7, random.uniform(-3, 3)]))
        """Of the computer's clock, until GPS time sets it at `clock_set`."""
        self.clock_set = self.first_fix + float(random.uniform(1, 50))
        self.victim = str(random.choice(PROCESSES))
        self.faults = []
        for kind, (least, most) in SECONDS.items():
            start = float(random.uniform(take_off, truth.seconds - 15))
            seconds = least if least == most else float(random.uniform(least, most))
            size = float(random.random())
            if random.random() < _CHANCE:
                start = 0 if math.isinf(seconds) else start
                self.faults.append(Fault(kind, start, start + seconds, size))

    def utc(self, seconds: float | Values) -> float | Values:
        """Return the Unix time of a moment of the sortie."""
        return _SUNDAY - self.midnight + seconds

    def active(self, kind: str, now: float) -> Fault | None:
        return next((f for f in self.faults if f.kind == kind and f.start <= now < f.end), None)

    def during(self, times: Values, *kinds: str, margin: float = 0) -> NDArray[np.bool_]:
        """Mark the `times` within `margin` seconds of a fault of one of these `kinds`."""
        marks = np.zeros(len(times), bool)
        for fault in self.faults:
            if fault.kind in kinds:
                marks |= (times >= fault.start - margin) & (times < fault.end + margin)
        return marks
