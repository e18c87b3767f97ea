"""Flags lines that are no measurement. The verdicts depend on the raw values alone."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....cpp_ext.ingest.plan import Counts, IngestPlan
from ....formats.cubes.no_data import no_data_value
from .event_log import EventLog

log = logging.getLogger(__name__)

ZERO, FROZEN, SATURATED = "all zero", "frozen", "saturated"
HISTORY = 2  # lines before one that its verdict depends on
SATURATED_SHARE = 0.98  # of a line's values; the rest may be dead pixels
SPAN_LINES = 1000  # the most in one event, so that a lasting fault is logged while it lasts
_PROBES, _PROBED_SHARE = 96, 0.75
_WARN_EVERY = 10.0  # seconds
_CEILINGS = {(2**bits - 1) << shift for bits in range(8, 17) for shift in (0, 16 - bits)}


class LineScreen:
    """A check for blank, frozen and saturated lines. A few probes decide whether to read all."""

    def __init__(
        self, plan: IngestPlan, events: EventLog, live: bool, gaps: Sequence[range], kept: int
    ) -> None:
        """Set up the check. Flagged lines become no data if they are a `live` camera's spectra.

        A picture can be black and a synthetic cube flat, so of those only a recording's `gaps` do.
        A resumed run has already logged the lines before `kept`.
        """
        self._plan, self._events, self._kept = plan, events, kept
        self._strict = live and no_data_value(None, plan.raw_bands, plan.dtype) is not None
        self._gaps = deque(sorted(gaps, key=lambda gap: gap.start))
        size = plan.samples * plan.raw_bands
        self._places = np.unique(np.linspace(0, size - 1, _PROBES).astype(np.intp))
        self._next, self._probe = -1, b""
        self._repeated: NDArray[Any] | None = None
        self._span: tuple[str, int, int] | None = None
        self._warned = -math.inf
        self.lines_flagged = 0

    def __call__(self, first: int, lines: NDArray[Any], valid: NDArray[np.bool_]) -> Counts:
        """Clear `valid` where a line is no data, and count the pixels that ingest did not."""
        if first != self._next:
            self.finish()
        self._next = first + len(lines)
        flat = lines.reshape(len(lines), -1)
        probes = flat[:, self._places]
        even = (probes == probes.max(axis=1, keepdims=True)).sum(axis=1)
        no_data = saturated = 0
        for index, count in enumerate(even.tolist()):
            frozen = self._is_frozen(flat[index], probes[index].tobytes())
            verdict = self._level(flat[index]) if count >= _PROBED_SHARE * probes.shape[1] else None
            if not (verdict or frozen):
                self._end_span()
                continue
            pixels = int(valid[index].sum())
            blank = self._strict or self._in_gap(first + index)
            if verdict == ZERO:
                no_data += pixels * blank
            elif pixels == 0:  # a border of the ignore value is what it says
                continue
            elif verdict and flat[index].max() < (self._plan.saturation or math.inf):
                saturated += pixels
            self._flag(first + index, verdict or FROZEN)
            if blank:
                valid[index] = False
        return Counts(no_data, saturated, 0)

    def finish(self) -> None:
        """End the current run of lines, as the next one will not follow the last."""
        self._probe, self._repeated = b"", None
        self._end_span()

    def _in_gap(self, line: int) -> bool:
        while self._gaps and self._gaps[0].stop <= line:
            self._gaps.popleft()
        return bool(self._gaps) and line in self._gaps[0]

    def _is_frozen(self, line: NDArray[Any], probe: bytes) -> bool:
        """Tell whether this is at least the third equal line.

        Two are not enough, as a mirrored or resampled cube has equal pairs.
        """
        before, self._probe = self._probe, probe
        if probe != before:
            self._repeated = None
        elif self._repeated is not None and np.array_equal(line.view(np.uint8), self._repeated):
            return True
        else:
            self._repeated = line.view(np.uint8).copy()
        return False

    def _level(self, line: NDArray[Any]) -> str | None:
        top = line.max().item()
        if top == 0:
            return None if line.any() else ZERO
        full = top in _CEILINGS or top >= (self._plan.saturation or math.inf)
        if full and np.count_nonzero(line == top) >= SATURATED_SHARE * len(line):
            return SATURATED
        return None

    def _flag(self, line: int, verdict: str) -> None:
        if line < self._kept:
            return
        span = self._span
        if span and (span[0], span[1] + span[2]) == (verdict, line) and span[2] < SPAN_LINES:
            self._span = verdict, span[1], span[2] + 1
        else:
            self._end_span()
            self._span = verdict, line, 1
        self.lines_flagged += 1
        if time.monotonic() - self._warned > _WARN_EVERY:
            self._warned = time.monotonic()
            log.warning("line %d is %s, so it is flagged as no measurement", line, verdict)

    def _end_span(self) -> None:
        if self._span:
            self._events.add_span("flagged", *self._span)
            self._span = None
