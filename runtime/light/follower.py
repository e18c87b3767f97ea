"""Follows the light through a run: samples the lines, watches, and sets ingest's correction.

Every decision is taken at a fixed line, from earlier lines and the correction in force. So a rerun
takes the same ones, and so does a resumed run that reads `HISTORY` lines again.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.ingest.plan import Ingest
from ...formats.errors import SwathError
from ...formats.run.light import Correction, Light
from ...formats.text.values import Values
from .correcting import CorrectingIngest
from .estimator import MIN_PIXELS, Estimate
from .matching import has_passed, next_light, significant
from .sampler import Sampler
from .setup import LightSetup
from .watch import LightWatch

STEP = 16  # lines that share a correction
FIRST_LINES = 64  # that wait for the first estimate
_FIRST_BYTES = 64 << 20
HISTORY = 128  # lines in an estimate for matching, and from one to the next
_WATCHED = 256  # the same where the light is only watched
_NOTABLE = 0.002  # of a downwelling gain


@dataclass(frozen=True)
class Replay:
    """Corrections that stand as they are, up to and including the line `until`."""

    corrections: Sequence[Correction] = ()
    until: int = -1
    kept: int = 0
    """How many of them are in the RUN's own log already."""


NO_REPLAY = Replay()


class LightFollower:
    def __init__(
        self,
        setup: LightSetup,
        ingest: Ingest,
        replay: Replay,
        on_event: Callable[[str, int], None],
        on_correction: Callable[[Correction], None],
    ) -> None:
        """`on_event` takes a message and its line. To match, `ingest` must be a correcting one."""
        plan = ingest.plan
        self._estimator, self._sensor = setup.estimator, setup.downwelling
        self._ingest = ingest if isinstance(ingest, CorrectingIngest) else None
        self._on_event, self._on_correction = on_event, on_correction
        self._period = HISTORY if self._ingest else _WATCHED
        self._step = STEP if self._ingest else self._period
        self._sampler = Sampler(plan, setup.spectra.dark, STEP // 4, 2 * self._period)
        self._watch = None
        if setup.estimator:
            self._watch = LightWatch(setup.estimator, setup.stated_shift, setup.matches, on_event)
        self._known, self._until, self._logged = (
            deque(replay.corrections),
            replay.until,
            replay.kept,
        )
        self._now = Correction(-1, Light.unchanged(plan.bands))
        self._start = self._now.matched  # where the next search begins
        self._since = 0  # lines before this one were in a light that has passed
        self._due = self._end = 0
        self._reviewed: int | None = None
        self._has_judged = False
        self._sensor_fault: str | None = None
        line_bytes = plan.raw_bands * plan.samples * plan.dtype.itemsize
        affordable = max(_FIRST_BYTES // line_bytes // STEP, 1) * STEP
        self.first_lines = min(FIRST_LINES, affordable) if self._ingest and replay.until < 0 else 0
        """How many lines to show to `look_ahead` before the first goes on."""

    @property
    def lines_harmed(self) -> int | None:
        """None until some lines have been judged."""
        return self._watch.lines_harmed if self._watch and self._has_judged else None

    def look_ahead(self, first: int, lines: NDArray[Any], arrivals: Values) -> None:
        for index, arrival in enumerate(arrivals[: max(self.first_lines - first, 0)].tolist()):
            gain = self._sensor_gain(first + index, arrival)
            self._sampler.add(first + index, lines[index : index + 1], gain)

    def begin(self, line: int, arrival: float) -> int:
        """Set the correction for `line`. Return the next line at which it may change."""
        if self._reviewed is None:
            self._reviewed = line
        if line >= self._due:
            self._decide(line, arrival)
            self._due = line - line % self._step + self._step
            self._due = min(self._due, self._known[0].line) if self._known else self._due
        return self._due

    def see(self, first: int, lines: NDArray[Any]) -> None:
        """Sample raw lines, which end no later than `begin` said."""
        self._sampler.add(first, lines, self._now.downwelling)
        self._end = first + len(lines)

    def finish(self) -> None:
        """Judge the last lines, and end the log at the line after them."""
        self._review(self._end)
        if self._ingest and self._end > max(self._now.line, 0):
            self._on_correction(replace(self._now, line=self._end))

    def _decide(self, line: int, arrival: float) -> None:
        matched = self._now.matched
        found = self._review(line - line % self._period)
        while self._known and self._known[0].line <= line:
            self._apply(self._known.popleft())
        if not self._ingest or line <= self._until:
            return
        if self._now.line < 0:
            found = self._estimate(range(self.first_lines))
        if self._estimator:
            latest, _ = self._sampler.pixels(range(line - STEP, line))
            if has_passed(self._estimator, latest, matched):
                matched = Light.unchanged(len(matched.gain))
            elif found:
                matched = next_light(self._estimator, *found, matched)
        gain = self._sensor_gain(line, arrival)
        before = self._now.downwelling
        if gain is not None and before is not None and np.abs(gain / before - 1).max() < _NOTABLE:
            gain = before
        if matched is not self._now.matched or gain is not before or self._now.line < 0:
            self._apply(Correction(line, matched, gain))

    def _estimate(self, lines: range) -> tuple[Values, Estimate] | None:
        lines = range(max(lines.start, self._since), lines.stop)
        pixels, across = self._sampler.pixels(lines)
        if not self._estimator or len(pixels) < MIN_PIXELS:
            return None
        start = self._now.matched if self._ingest else self._start
        estimate = self._estimator.estimate(pixels, start, across)
        self._start = estimate.light
        return pixels, estimate

    def _review(self, end: int) -> tuple[Values, Estimate] | None:
        """Judge the lines before `end`, unless that has been done, and return their estimate."""
        if self._reviewed is None or end <= self._reviewed:
            return None
        lines = range(max(self._reviewed, end - self._period), end)
        self._reviewed = end
        found = self._estimate(range(end - self._period, end))
        if found and self._watch:
            self._has_judged = True
            self._watch.review(lines, found[1], self._now.matched, self._now.light)
        return found

    def _apply(self, correction: Correction) -> None:
        if correction.matched.is_unchanged and not self._now.matched.is_unchanged:
            self._since = correction.line
        self._now = correction
        if self._ingest:
            self._ingest.take_out(correction.light)
        if self._logged:
            self._logged -= 1
        else:
            self._on_correction(correction)

    def _sensor_gain(self, line: int, arrival: float) -> Values | None:
        """Return the sensor's gain. Without a reading the last one stands, which is said once."""
        if not self._sensor:
            return self._now.downwelling
        gain = None
        try:
            gain = self._sensor.gain(line, arrival)
            fault = f"{self._sensor.path}: has no reading for this line" if gain is None else None
        except SwathError as error:
            fault = f"{error.subject}: {error.cause}"
        if fault and not self._sensor_fault:
            self._on_event(f"{fault}, so its last gain stands", line)
        elif self._sensor_fault and not fault:
            self._on_event(f"{self._sensor.path}: has readings again", line)
        self._sensor_fault = fault
        return self._now.downwelling if gain is None else significant(gain)
