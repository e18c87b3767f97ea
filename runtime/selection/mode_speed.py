"""Finds out whether a MODEL's default mode is its slow one, and puts that into words."""

import time
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from ...formats.model.folder import MODES, PRECISIONS, Model
from .. import backends
from ..backends.catalogue import BY_NAME
from ..inference.segmenter import Segmenter
from ..timing import interleaved_rates
from .flight_shape import FlightShape
from .segmenters import segmenter_for

SLOW = 0.8  # of the other mode's speed; anything nearer is within a busy machine's noise
LEAST_MACS = 10_000  # a pixel. A lighter network's time goes to reading and writing, in either mode
_SAMPLES, _ROUNDS, _ROUND_SECONDS = 1024, 3, 0.1


def time_modes(model: Model) -> dict[str, Any] | None:
    """The default mode's speed over the other's, on the likeliest CPU backend, if it is slow."""
    if not model.continuous or model.macs_per_pixel < LEAST_MACS:
        return None
    names = [name for name in backends.CPU_NAMES if not backends.unusable(name)]
    for precision in PRECISIONS:
        found = [backends.candidates(model, names, mode, precision) for mode in MODES]
        if all(found):
            break
    else:
        return None
    with ExitStack() as stack:
        segmenters = [
            stack.enter_context(closing(segmenter_for(model, choices[0], FlightShape(_SAMPLES))))
            for choices in found
        ]
        steps = {each.mode: _Step(each, model.bands) for each in segmenters}
        # The MODEL keeps the verdict, so other work on the machine must not sway it.
        rates = interleaved_rates(steps, _ROUNDS, _ROUND_SECONDS, time.process_time)
    default, other = rates.pop(model.default_mode), rates.popitem()[1]
    share = round(max(default) / max(other), 2)
    return {"backend": segmenters[0].backend, "share": share} if share < SLOW else None


class _Step:
    def __init__(self, segmenter: Segmenter, bands: int) -> None:
        noise = np.random.default_rng(0).random((segmenter.strip, _SAMPLES, bands), np.float32)
        self._segmenter, self._strip = segmenter, segmenter.encoding.apply(noise)
        # The native engine's later layers have nothing to do until the look-ahead has passed.
        idles = BY_NAME[segmenter.backend].streams_in_place
        for _ in range(segmenter.lookahead // segmenter.strip if idles else 0):
            self()

    def __call__(self) -> float:
        self._segmenter.push(self._strip)
        return len(self._strip)


def slow_default(model: Model) -> str | None:
    """What export found."""
    if not (found := model.parity.get("slow_default")):
        return None
    other = next(mode for mode in MODES if mode != model.default_mode)
    return (
        f"the default mode, {model.default_mode}, ran at {found['share']:.0%} of the speed of "
        f"--mode {other} on {found['backend']} when it was exported; swath bench compares them"
    )


def slow_for_its_length(model: Model, segmenter: Segmenter, lines: int | None) -> str | None:
    """A library runs every layer until the look-ahead has drained, and the native engine not."""
    if not (segmenter.mode == "continuous" and lines and model.continuous):
        return None
    if model.macs_per_pixel < LEAST_MACS or BY_NAME[segmenter.backend].streams_in_place:
        return None
    if lines / (lines + (delay := model.continuous.delay)) >= SLOW:
        return None
    return (
        f"continuous mode on {segmenter.backend} computes {delay} lines of look-ahead beyond "
        f"these {lines}; --mode tiles is faster for so short a flight line"
    )
