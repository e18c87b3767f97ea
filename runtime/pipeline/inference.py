"""The inference stage: strips in, class rows and objects out."""

from collections.abc import Callable
from functools import partial

from ...formats.errors import SwathError
from ..companion import Listener
from ..inference.isolated import BackendCrashError, IsolatedSegmenter
from ..inference.segmenter import Classes, Segmenter
from .results import ResultRing
from .stage import Stage
from .strips import Strip, StripQueue

MAX_RESTARTS = 3  # of a backend that does not give a single row in between


class Inference:
    def __init__(
        self, segmenter: Segmenter, strips: StripQueue, results: ResultRing, first_line: int
    ) -> None:
        self._segmenter, self._strips, self._results = segmenter, strips, results
        self._expected = first_line, first_line  # the next strip's origin and first line
        self._restarts = 0
        self.on_fault: Listener = lambda kind, message, error: None
        self.on_skipped: Callable[[int, int], None] = lambda first, count: None

    def run(self, stage: Stage) -> None:
        """Segment every strip. A backend in a process of its own is started again if it fails."""
        while True:
            try:
                return self._run(stage)
            except BackendCrashError as error:
                if lines := self._results.give_up():
                    self.on_skipped(lines.start, len(lines))
                if self._restarts == MAX_RESTARTS:
                    raise
                self._restart(error)

    def _restart(self, error: SwathError) -> None:
        assert isinstance(self._segmenter, IsolatedSegmenter)
        if not self._restarts:
            self.on_fault("fault", f"{error.subject}: {error.cause}. It is started again.", error)
        self._restarts += 1
        self._segmenter.restart()

    def _run(self, stage: Stage) -> None:
        while strip := self._next_strip(stage):
            if strip.count == 0:
                self._end_stretch(stage)
                self._results.pass_to(strip.first)
            else:
                self._segment(stage, strip)
        self._end_stretch(stage)

    def _segment(self, stage: Stage, strip: Strip) -> None:
        try:
            if (strip.origin, strip.first) != self._expected:
                self._end_stretch(stage)
        except BackendCrashError:
            self.on_skipped(strip.first, strip.count)
            self._strips.release(strip)
            raise
        self._expected = strip.origin, strip.first + strip.count
        self._results.enter(strip)
        lines, valid = strip.lines[: strip.count], strip.valid[: strip.count]
        try:
            self._step(stage, partial(self._segmenter.push, lines, strip.first, valid))
        finally:
            self._strips.release(strip)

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
            if self._restarts and len(rows):
                self._restarts = 0
                self.on_fault("recovery", "the backend is working again", None)

    def _end_stretch(self, stage: Stage) -> None:
        self._step(stage, self._segmenter.catch_up)
        self._step(stage, self._segmenter.finish)
        if self._results.owed:
            raise ValueError(f"the segmenter ended a stretch {self._results.owed} rows short")
