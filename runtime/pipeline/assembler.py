"""The ingest stage: batches of raw lines in, whole encoded strips out."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...cpp_ext.ingest.plan import Counts, Ingest
from ..inference.no_data import fill_no_data
from ..inference.segmenter import Segmenter
from .intake import Batch, Intake
from .logbook.bands import BlankBands, DriftWatch
from .logbook.clipping import ClipWatch
from .logbook.event_log import EventLog
from .logbook.screening import LineScreen
from .strips import Strip, StripQueue


class Assembler:
    def __init__(
        self,
        ingest: Ingest,
        strips: StripQueue,
        segmenter: Segmenter,
        intake: Intake,
        screen: LineScreen,
        events: EventLog,
        wavelengths_nm: Sequence[float] | None = None,
        on_strip: Callable[[Strip], None] | None = None,
    ) -> None:
        """`wavelengths_nm` are the camera's. `on_strip` sees each strip before inference does."""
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
        self.counts = Counts(0, 0, 0)
        self._drift = DriftWatch(plan.samples, events, self._next)
        self._blank_bands = BlankBands(plan, wavelengths_nm, events)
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
            self._blank_bands.check(line, batch.lines[part.start], strip.valid[rows.start])
            more = self._screen(line, batch.lines[part], strip.valid[rows])
            self._clipping.check(line, strip.lines[rows.start], strip.valid[rows.start])
            self.counts = Counts(*map(sum, zip(self.counts, counts, more, strict=True)))
            self._advance(strip, rows)
            done = part.stop
        self._drift.add(done, self.counts, self._next)

    def finish(self) -> None:
        if self._strip:
            self._send(self._strip)
        self._screen.finish()
        self._drift.check(self.counts, self._next)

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
