"""The one way in which a segmenter is timed."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.catalogue import BY_NAME
from ..inference.segmenter import Segmenter
from ..timing import Clock, interleave, rate_of
from .plan import Plan


class SegmenterTimer:
    """Pushes one encoded strip into a segmenter again and again."""

    def __init__(
        self,
        segmenter: Segmenter,
        samples: int,
        scene: NDArray[Any] | None = None,
        warm_seconds: float = math.inf,
    ) -> None:
        """Fill the strip and warm the segmenter up, for at most `warm_seconds`.

        The strip repeats `scene`, which is `[lines, samples, bands]` of stored values, or else is
        noise. Only a detector's speed depends on the values.
        """
        if scene is None:
            bands = len(segmenter.encoding.gain)
            scene = np.random.default_rng(0).random((segmenter.strip, samples, bands), np.float32)
        down, across = np.arange(segmenter.strip) % len(scene), np.arange(samples) % scene.shape[1]
        self.segmenter = segmenter
        self._strip = np.ascontiguousarray(segmenter.encoding.apply(scene[np.ix_(down, across)]))
        # A detector's heads, and the native engine's later layers, have nothing to do until the
        # look-ahead has passed.
        idles = segmenter.take_objects() is not None or BY_NAME[segmenter.backend].streams_in_place
        lines = self.push()
        began = time.perf_counter()
        while idles and lines <= segmenter.lookahead and time.perf_counter() - began < warm_seconds:
            lines += self.push()
        segmenter.catch_up()

    def push(self) -> int:
        """Push the strip once, and return its number of lines."""
        self.segmenter.push(self._strip)
        return len(self._strip)

    def rate(self, seconds: float, clock: Clock = time.perf_counter) -> float:
        """Measure lines a second for at least `seconds`, and leave no work running."""
        return rate_of(self.push, seconds, clock, drain=self.segmenter.catch_up)


def time_plans(
    plans: Mapping[str, Plan],
    rounds: int,
    seconds: float,
    scene: NDArray[Any] | None = None,
    clock: Clock = time.perf_counter,
) -> dict[str, list[float]]:
    """Measure each plan's lines a second in each of `rounds`, in which they take turns."""
    with ExitStack() as stack:
        measures = {}
        for name, plan in plans.items():
            segmenter = stack.enter_context(closing(plan.open()))
            timer = SegmenterTimer(segmenter, plan.shape.samples, scene)
            measures[name] = partial(timer.rate, seconds, clock)
        return interleave(measures, rounds)
