"""Measures how much other light it takes to change a model's answer."""

import math
from collections.abc import Callable
from dataclasses import replace

from ...formats.model.spectra import HARMFUL_SHARE, Tolerance
from ...formats.progress import progress_bar
from ...runtime.light.changes import BandAxis, Change

ShareChanged = Callable[[Change], float]
"""Runs the model on its sample under a change, and gives the share of its answer that differs."""

_TRIALS = 4
_MAX_STEP = 5.0  # the factor between one trial and the next
_WIDEST_GAIN, _WIDEST_TILT = 1.5, 0.2
_NOTABLE = 0.1


def measure_tolerance(share_changed: ShareChanged, axis: BandAxis) -> Tolerance:
    """Find the harmful amount of each change. One that does no harm has the most that is tried."""
    kinds: dict[str, tuple[Callable[[float], Change], float, float]] = {
        "gain": (lambda amount: Change(gain=math.exp(amount)), 0.08, math.log(4)),
        "tilt": (lambda amount: Change(tilt=amount), 0.08, 0.6),
        "curve": (lambda amount: Change(curve=amount), 0.05, 0.3),
        "shift": (lambda amount: Change(shift=amount), axis.spacing / 12, axis.spacing * 2),
    }
    amounts = {}
    with progress_bar("trying other light", len(kinds), "change") as bar:
        for name, (change, first, most) in kinds.items():
            down, up = (_harmful(share_changed, change, sign * first, most) for sign in (-1, 1))
            amounts[name] = down, up
            bar.update()
    return Tolerance(shadow=round(share_changed(Change(shadow=1)), 3), **amounts)


def _harmful(
    share_changed: ShareChanged, change: Callable[[float], Change], first: float, most: float
) -> float:
    """Search for the amount, with the sign of `first`, at which the share is `HARMFUL_SHARE`."""
    harmless = 0.0, 0.0
    harmful = None
    amount = abs(first)
    for _ in range(_TRIALS):
        share = share_changed(change(math.copysign(amount, first)))
        if abs(share - HARMFUL_SHARE) < HARMFUL_SHARE / 10:
            break
        if share > HARMFUL_SHARE:
            harmful = amount, share
        elif amount == most:
            break
        else:
            harmless = amount, share
        if harmful:
            part = (HARMFUL_SHARE - harmless[1]) / (harmful[1] - harmless[1])
            # The share often stays low and then leaps, so the search must not creep up on it.
            part = max(part, 0.3) if harmless[0] else part
            amount = harmless[0] + part * (harmful[0] - harmless[0])
        else:
            amount = min(amount * min(1.3 * HARMFUL_SHARE / (share + 1e-9), _MAX_STEP), most)
    return float(f"{amount:.3g}")


def bearable_extremes(tolerance: Tolerance) -> list[Change]:
    """List the brightest and the darkest light that INT8 and the drift check should allow for.

    It is empty for a model that bears too little for that to matter.
    """
    gains = [min(math.exp(amount), _WIDEST_GAIN) for amount in tolerance.gain]
    tilts = [min(amount, _WIDEST_TILT) for amount in tolerance.tilt]
    changes = [Change(gain=1 / gains[0]), Change(gain=gains[1])]
    changes += [Change(tilt=-tilts[0]), Change(tilt=tilts[1])]
    return [each for each in changes if abs(each.gain - 1) + abs(each.tilt) > _NOTABLE]


def within_int8_range(tolerance: Tolerance) -> Tolerance:
    """Limit a tolerance to the light for which INT8's ranges have room."""
    gain = [min(amount, round(math.log(1.1 * _WIDEST_GAIN), 3)) for amount in tolerance.gain]
    return replace(tolerance, gain=(gain[0], gain[1]))
