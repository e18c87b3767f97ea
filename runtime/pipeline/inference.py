"""The inference stage: strips in, class rows and objects out."""

from collections.abc import Callable
from functools import partial

from ..inference.segmenter import Classes, Segmenter
from .results import ResultRing
from .stage import Stage
from .strips import Strip, StripQueue


class Inference:
    def __init__(
        self, segmenter: Segmenter, strips: StripQueue, results: ResultRing, first_line: int
    ) -> None:
        self._segmenter, self._strips, self._results = segmenter, strips, results
        self._expected = first_line, first_line  # the next strip's origin and first line

    def run(self, stage: Stage) -> None:
        while strip := self._next_strip(stage):
            if strip.count == 0 or (strip.origin, strip.first) != self._expected:
                self._end_stretch(stage)
            if strip.count == 0:
                self._results.pass_to(strip.first)
                continue
            self._expected = strip.origin, strip.first + strip.count
            self._results.enter(strip)
            lines, valid = strip.lines[: strip.count], strip.valid[: strip.count]
            self._step(stage, partial(self._segmenter.push, lines, strip.first, valid))
            self._strips.release(strip)
        self._end_stretch(stage)

    def _next_strip(self, stage: Stage) -> Strip | None:
        """Take the next strip. If none is waiting, first hand on the results that are pending."""
        if strip := self._strips.take(wait=False):
            return strip
        self._step(stage, self._segmenter.catch_up)
        return self._strips.take()

    def _step(self, stage: Stage, step: Callable[[], Classes | None]) -> None:
        with stage:
            rows = step()
        if rows is not None:
            self._results.finish(rows, self._segmenter.take_objects() or ())

    def _end_stretch(self, stage: Stage) -> None:
        self._step(stage, self._segmenter.catch_up)
        self._step(stage, self._segmenter.finish)
        if self._results.owed:
            raise ValueError(f"the segmenter ended a stretch {self._results.owed} rows short")
