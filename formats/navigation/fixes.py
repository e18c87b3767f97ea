"""When an autopilot's receiver first had a fix, and the clock that it gave from then on."""

import logging
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..errors import SwathError
from ..text.values import Values

log = logging.getLogger(__name__)

FIX_3D = 3  # in MAVLink, PX4 and ArduPilot alike
_MAX_CLOCK_STEP = 1.0  # seconds


def first_fix(path: Path, receivers: Iterable[tuple[Values, Values]]) -> float:
    """Return when any receiver first had a 3D fix, from the (times, fix types) of each.

    It is minus infinity if the log does not show a time without one. A log in which there never
    was one raises SwathError.
    """
    fixed, unfixed = math.inf, math.inf
    for times, kinds in receivers:
        fixed = min(fixed, times[kinds >= FIX_3D].min(initial=math.inf))
        unfixed = min(unfixed, times[kinds < FIX_3D].min(initial=math.inf))
    if fixed <= unfixed:
        return -math.inf
    if fixed == math.inf:
        fix = "Use the whole log of a flight that had a GPS fix."
        raise SwathError(path, "was recorded before its GPS had a fix", fix)
    return fixed


def boot_time(path: Path, estimates: Values) -> float:
    """Return the Unix time of the boot from each record's estimate of it; 0 if there are none."""
    estimates = estimates[np.isfinite(estimates)]
    if not len(estimates):
        return 0.0
    low, usual, high = np.quantile(estimates, (0.1, 0.5, 0.9), method="nearest")
    if high - low > _MAX_CLOCK_STEP:
        other = high if high - usual > usual - low else low
        message = "%s: its UTC steps by %.1f s against its time since boot, and the longer part is "
        message += "trusted. Lines that were timed by the other part need --time-offset %.2f"
        log.warning(message, path, high - low, usual - other)
    return float(usual)
