"""The source stage: reads lines straight into the intake's buffers."""

from __future__ import annotations

import io
import logging
import sys
import time
from collections.abc import Callable

from ...formats.errors import SwathError
from ...formats.progress import progress_bar
from ...formats.run.report import RunReport
from ..output import SpooledStream
from ..sources import Source
from ..watchdog import Watchdog
from .stage import Stage
from .wiring import TICK, Pipeline

log = logging.getLogger(__name__)

QUIET_SECONDS = 2.0  # before a warning
DRAIN_SECONDS = 0.5  # at a stop, for what the system has already received from a live source
_DRAIN_WAIT = 0.05  # with none, a source may give up half way through what it already has


def feed(pipeline: Pipeline, source: Source, stopping: Callable[[], bool]) -> RunReport:
    """Read `source` until it ends or `stopping` returns true, then finish the pipeline."""
    intake = pipeline.intake
    feeder = Feeder(source, pipeline, stopping)
    watchdog = Watchdog()

    def on_event(kind: str, message: str, line: int | None) -> None:
        pipeline.events.add(kind, f"{source.name}: {message}", line, part="camera")

    source.listener = on_event
    pipeline.counters = source.counters
    try:
        stage = pipeline.add_stage("source", feeder.feed, intake.close)
        with (
            SpooledStream(sys.stderr or io.StringIO()) as terminal,
            progress_bar("segmenting", source.lines, "line", terminal) as bar,
        ):
            while not stage.ended.wait(TICK):
                bar.update(intake.next_line - bar.n)
                watchdog.feed(feeder.reads)
    finally:
        watchdog.stop()
        source.listener = None
        report = pipeline.finish("complete" if feeder.reached_end else "stopped")
    return report


class Feeder:
    def __init__(self, source: Source, pipeline: Pipeline, stopping: Callable[[], bool]) -> None:
        self._source = source
        self._intake = pipeline.intake
        self._stopping = stopping
        self._outages = pipeline.outages
        self._timeout = pipeline.policy.timeout
        self.reads = 0
        self._quiet = 0.0
        self.reached_end = False

    def feed(self, stage: Stage) -> None:
        while not self._stopping() and not self.reached_end:
            began = time.monotonic()
            if self._read(stage, TICK):
                self._quiet = 0.0
            elif not self.reached_end and self._source.path is None:
                self._wait(min(time.monotonic() - began, 2 * TICK))
        deadline = time.monotonic() + DRAIN_SECONDS
        while self._source.live and not self.reached_end and time.monotonic() < deadline:
            if not self._read(stage, _DRAIN_WAIT):
                break
        if self._source.live and (self._source.lines or 0) > self._intake.next_line:
            self._outages.commit(self._source.lines or 0, self._intake.reserve()[1][:0])

    def _read(self, stage: Stage, timeout: float) -> int:
        lines, times = self._intake.reserve()
        with stage:
            received = self._source.read(lines, times, timeout)
        self.reads += 1
        if received is None:
            self.reached_end = True
            return 0
        if received.count:
            self._outages.commit(received.first, times[: received.count], received.outage)
        return received.count

    def _wait(self, seconds: float) -> None:
        name, before = self._source.name, self._quiet
        self._quiet += seconds
        if self._quiet > self._timeout:
            cause = f"has stalled: no line for {self._timeout:g} s after {self._intake.next_line}"
            fix = "Check the camera and its link, or raise --timeout."
            raise SwathError(name, f"{cause} lines", fix)
        if before <= QUIET_SECONDS < self._quiet:
            log.warning("%s: no line for %g s; still waiting", name, QUIET_SECONDS)
