"""Names the bands that cost a run its results, and the lines beyond the calibrated range."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....cpp_ext.ingest.plan import Counts, IngestPlan, as_float32
from ....formats.cubes.wavelengths import band_names
from .event_log import EventLog

DRIFT_WINDOW = 256  # lines
DRIFT_SHARE = 0.1  # of the valid pixels in a window
_EVERY = 32  # lines


class BlankBands:
    """Looks into a line that has no valid pixel, and says once if single bands are the cause."""

    def __init__(
        self, plan: IngestPlan, wavelengths_nm: Sequence[float] | None, events: EventLog
    ) -> None:
        self._plan, self._wavelengths, self._events = plan, wavelengths_nm, events
        self._due: float = 0

    def check(self, number: int, line: NDArray[Any], valid: NDArray[np.bool_]) -> None:
        if number < self._due or valid.any():
            return
        self._due = number + _EVERY
        plan = self._plan
        needed = plan.profile.used_bands if plan.profile else np.flatnonzero(plan.required)
        with np.errstate(over="ignore"):
            values = line[needed].astype(np.float32)
        blank = (~np.isfinite(values) | (values == as_float32(plan.ignore_value or None))).all(1)
        if blank.any() and not blank.all():
            self._due = np.inf
            fix = "list them as 0 in the header's bbl, and they are filled in"
            if plan.profile:
                fix = "make a sensor profile that leaves them out"
            names = band_names(needed[blank].tolist(), self._wavelengths)
            message = f"every pixel is no data for want of {names}. If such bands are always "
            self._events.add("bands", f"{message}missing, {fix}", number)


class DriftWatch:
    def __init__(self, samples: int, events: EventLog, first_line: int) -> None:
        self._samples, self._events = samples, events
        self._start = Counts(0, 0, 0)
        self._first = first_line
        self._lines = 0
        self._drifting = False

    def add(self, lines: int, totals: Counts, next_line: int) -> None:
        """Take the run's `totals` after so many more `lines`."""
        self._lines += lines
        if self._lines >= DRIFT_WINDOW:
            self.check(totals, next_line)

    def check(self, totals: Counts, next_line: int) -> None:
        no_data, _, drifted = (a - b for a, b in zip(totals, self._start, strict=True))
        share = drifted / max(self._lines * self._samples - no_data, 1)
        if share > DRIFT_SHARE and not self._drifting:
            message = (
                f"up to line {next_line}, {100 * share:.0f} % of pixels are outside the range "
                "the model was calibrated on; check the exposure, the sensor profile and its units"
            )
            self._events.add("drift", message, self._first, next_line - self._first)
        self._drifting = share > (DRIFT_SHARE / 2 if self._drifting else DRIFT_SHARE)
        self._start, self._first, self._lines = totals, next_line, 0
