"""Finds out whether a MODEL's default mode is its slow one, and puts that into words."""

import time

from ...formats.model.folder import MODES, PRECISIONS, Model
from ...formats.model.report import SlowDefault
from .. import backends
from ..backends.catalogue import BY_NAME
from ..inference.segmenter import Segmenter
from .plan import plan_for_width
from .speed import time_plans

MIN_SPEED_RATIO = 0.8  # of the other mode's speed; anything nearer is within a busy machine's noise
MIN_MACS = 10_000  # a pixel. A lighter network's time goes to reading and writing, in either mode
_SAMPLES, _ROUNDS, _ROUND_SECONDS = 1024, 3, 0.1


def time_modes(model: Model) -> SlowDefault | None:
    """Time both modes on the likeliest CPU backend. Return the speed ratio of a slow default."""
    if not model.continuous or model.macs_per_pixel < MIN_MACS:
        return None
    names = [name for name in backends.CPU_NAMES if not backends.unusable(name)]
    for precision in PRECISIONS:
        found = [backends.candidates(model, names, mode, precision) for mode in MODES]
        if all(found):
            break
    else:
        return None
    plans = {
        mode: plan_for_width(model, _SAMPLES, mode=mode).taking(choices[0])
        for mode, choices in zip(MODES, found, strict=True)
    }
    # The MODEL keeps the verdict, so other work on the machine must not sway it.
    rates = time_plans(plans, _ROUNDS, _ROUND_SECONDS, clock=time.process_time)
    default = rates.pop(model.default_mode)
    other = rates.popitem()[1]
    share = round(max(default) / max(other), 2)
    return SlowDefault(found[0][0].backend, share) if share < MIN_SPEED_RATIO else None


def slow_default(model: Model) -> str | None:
    """Return a warning if export found the default mode to be the slow one."""
    if not (found := model.report.slow_default):
        return None
    other = next(mode for mode in MODES if mode != model.default_mode)
    return (
        f"the default mode, {model.default_mode}, ran at {found.share:.0%} of the speed of "
        f"--mode {other} on {found.backend} when it was exported; swath bench compares them"
    )


def slow_for_its_length(model: Model, segmenter: Segmenter, lines: int | None) -> str | None:
    """Return a warning for a line so short that a library's work on the look-ahead is costly."""
    if not (segmenter.mode == "continuous" and lines and model.continuous):
        return None
    if model.macs_per_pixel < MIN_MACS or BY_NAME[segmenter.backend].streams_in_place:
        return None
    if lines / (lines + (delay := model.continuous.delay)) >= MIN_SPEED_RATIO:
        return None
    return (
        f"continuous mode on {segmenter.backend} computes {delay} lines of look-ahead beyond "
        f"these {lines}; --mode tiles is faster for so short a flight line"
    )
