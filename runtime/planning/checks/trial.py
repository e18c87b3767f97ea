"""The short timed trial between backends that have passed their check."""

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ....formats.errors import SwathError
from ....formats.model.folder import Model
from ....formats.normalisation import Floats
from ...backends import Choice
from ...isolation import Child, ChildError
from ..flight_shape import FlightShape
from ..segmenters import segmenter_for
from ..speed import SegmenterTimer
from .answers import tiles_of
from .checker import timeout_for

SAMPLES = 512
ROUNDS, ROUND_SECONDS = 3, 0.1
WARM_SECONDS = 1.0  # at most; and no further round starts after twice as long

# In a child: what it has been asked to time.
_timers: dict[Choice, SegmenterTimer] = {}


def _warm_up(model: Model, choice: Choice, crops: Floats, shape: FlightShape) -> None:
    scene = np.concatenate(tiles_of(model, crops), 1)
    segmenter = segmenter_for(model, choice, shape)
    _timers[choice] = SegmenterTimer(segmenter, shape.samples, scene, WARM_SECONDS)


def _round(choice: Choice) -> float:
    return _timers[choice].rate(ROUND_SECONDS)


def _release(choice: Choice) -> None:
    _timers.pop(choice).segmenter.close()


def time_choices(
    model: Model,
    crops: Floats,
    shape: FlightShape | None,
    children: Mapping[Choice, Child],
    on_fault: Callable[[Choice, SwathError | ChildError], None],
) -> dict[Choice, float]:
    """Measure each backend's best lines a second, in turns so that a slow spell falls on all.

    Without a flight's `shape` they are timed at a width of its own.
    """
    shape = shape or FlightShape(max(SAMPLES, 2 * model.tile))
    rates = dict.fromkeys(children, 0.0)

    def take_turns(work: Callable[[Choice], float | None]) -> None:
        for choice in list(rates):
            try:
                rate = children[choice].call(work, choice, timeout=timeout_for(choice))
                rates[choice] = max(rates[choice], rate or 0.0)
            except (SwathError, ChildError) as error:
                del rates[choice]
                on_fault(choice, error)

    take_turns(partial(_warm_up, model, crops=crops, shape=shape))
    began = time.perf_counter()
    for _ in range(ROUNDS):
        take_turns(_round)
        if time.perf_counter() - began > 2 * WARM_SECONDS:
            break
    take_turns(_release)
    return rates
