"""The ingest stage: batches of raw lines in, whole encoded strips out."""

from __future__ import annotations

import logging
from collections.abc import Callable

import numpy as np

from ...cpp_ext.ingest.plan import Counts, Ingest
from ..inference.no_data import fill_no_data
from ..inference.segmenter import Segmenter
from .intake import Batch, Intake
from .logbook.clipping import ClipWatch
from .logbook.screening import LineScreen
from .strips import Strip, StripQueue

log = logging.getLogger(__name__)

DRIFT_WINDOW = 256  # lines
DRIFT_SHARE = 0.1  # of the valid pixels in a window


class Assembler:
    def __init__(
        self,
        ingest: Ingest,
        strips: StripQueue,
        segmenter: Segmenter,
        intake: Intake,
        screen: LineScreen,
        on_strip: Callable[[Strip], None] | None = None,
    ) -> None:
        self._on_strip = on_strip
        self._cuts = intake.cuts
        self._screen = screen
        self._ingest = ingest
        self._strips = strips
        self._height = segmenter.strip
        # Ending a stretch costs as much as running this many lines, so shorter gaps are bridged.
        self._bridge = segmenter.lookahead
        self._strip: Strip | None = None
        self._next = self._origin = intake.next_line
        plan = ingest.plan
        self._fill = plan.encoding.apply(plan.fill)
        self._last_line = np.tile(self._fill, (plan.samples, 1))
        self.counts = self._window_start = Counts(0, 0, 0)
        self._window_lines = 0
        self._drifting = False
        self._clipping = ClipWatch(plan.encoding)

    def add(self, batch: Batch) -> None:
        done = 0
        end = batch.first + len(batch.lines)
        self._cut_to(batch.first)
        while (line := batch.first + done) < end:
            self._cut_to(line)
            self._skip_to(line)
            strip, rows = self._room(min(self._cuts[0] if self._cuts else end, end) - line)
            part = slice(done, done + rows.stop - rows.start)
            counts = self._ingest(batch.lines[part], strip.lines[rows], strip.valid[rows])
            strip.arrival[rows] = batch.times[part, 0]
            more = self._screen(line, batch.lines[part], strip.valid[rows])
            self._clipping.check(line, strip.lines[rows.start], strip.valid[rows.start])
            self.counts = Counts(*map(sum, zip(self.counts, counts, more, strict=True)))
            self._advance(strip, rows)
            done = part.stop
        self._window_lines += done
        if self._window_lines >= DRIFT_WINDOW:
            self._check_drift()

    def finish(self) -> None:
        if self._strip:
            self._send(self._strip)
        self._screen.finish()
        self._check_drift()

    def _cut_to(self, line: int) -> None:
        """Apply the cuts up to `line`. Each side of one gives the rows of a separate flight."""
        while self._cuts and self._cuts[0] <= line:
            if self._strip:
                self._send(self._strip)
            self._screen.finish()
            self._next = self._origin = self._cuts.popleft()
            self._strips.end_stretch(self._next)
            self._last_line[:] = self._fill

    def _skip_to(self, line: int) -> None:
        if line - self._next > self._bridge:
            self._blank_to(min(line, self._next + (self._origin - self._next) % self._height))
            self._next = max(self._next, line - (line - self._origin) % self._height)
        self._blank_to(line)

    def _blank_to(self, line: int) -> None:
        while self._next < line:
            strip, rows = self._room(line - self._next)
            strip.valid[rows], strip.arrival[rows] = False, np.nan
            self._advance(strip, rows)

    def _room(self, wanted: int) -> tuple[Strip, slice]:
        strip = self._strip = self._strip or self._strips.reserve(self._next, self._origin)
        return strip, slice(strip.count, min(strip.count + wanted, self._height))

    def _advance(self, strip: Strip, rows: slice) -> None:
        strip.count, self._next = rows.stop, strip.first + rows.stop
        if strip.count == self._height:
            self._send(strip)

    def _send(self, strip: Strip) -> None:
        lines = strip.lines[: strip.count]
        fill_no_data(lines, strip.valid[: strip.count], self._last_line)
        self._last_line[:] = lines[-1]
        self._strip = None
        if self._on_strip:
            self._on_strip(strip)
        self._strips.put(strip)

    def _check_drift(self) -> None:
        no_data, _, drifted = (a - b for a, b in zip(self.counts, self._window_start, strict=True))
        share = drifted / max(self._window_lines * self._ingest.plan.samples - no_data, 1)
        if share > DRIFT_SHARE and not self._drifting:
            log.warning(
                "by line %d, %.0f %% of pixels are outside the range the model was calibrated on; "
                "check the exposure, the sensor profile and its units",
                self._next,
                100 * share,
            )
        self._drifting = share > (DRIFT_SHARE / 2 if self._drifting else DRIFT_SHARE)
        self._window_start, self._window_lines = self.counts, 0
