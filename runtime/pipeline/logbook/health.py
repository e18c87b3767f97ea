"""Turns a run's growing totals into the rates and shares that an operator watches."""

from __future__ import annotations

import contextlib
import shutil
import time
from collections import deque
from pathlib import Path

from ....formats.errors import SwathError
from ....formats.run.health import HEALTH, Health
from ....formats.run.report import RunReport
from ....formats.run.tail import append

_DISK_RECORDS = 30  # over which the rate of filling is taken


class HealthLog:
    def __init__(self, folder: Path, first: RunReport) -> None:
        self._folder = folder
        self._before = first
        self._when = time.monotonic()
        self._disk: deque[tuple[float, int]] = deque(maxlen=_DISK_RECORDS)

    def add(self, report: RunReport) -> None:
        line = self._measure(report).to_line()
        # A full disk is reported by the stage whose results it costs.
        with contextlib.suppress(SwathError):
            append(self._folder / HEALTH, line)

    def _measure(self, report: RunReport) -> Health:
        now = time.monotonic()
        before = self._before
        # The last record may follow at once, and the network's flush would look like a leap.
        seconds = max(now - self._when, 1.0)
        self._before = report
        self._when = now
        arrived = report.lines_in - before.lines_in - (report.lines_lost - before.lines_lost)
        finished = report.lines_out - before.lines_out
        pixels = arrived * report.samples - (report.pixels_no_data - before.pixels_no_data)

        def share(count: int) -> float | None:
            # Ingest trails arrival by a few lines, so the quotient can pass 1.
            return round(min(count / pixels, 1.0), 6) if pixels > 0 else None

        free, left = self._disk_space(now)
        drifted = report.pixels_drifted
        return Health(
            time=round(time.time(), 3),
            status=report.status,
            lines_in=report.lines_in,
            lines_out=report.lines_out,
            lines_dropped=report.lines_dropped,
            lines_lost=report.lines_lost,
            lines_in_per_second=round(arrived / seconds, 1),
            lines_per_second=round(finished / seconds, 1),
            latency_ms=report.recent_latency_ms if finished else None,
            latency_p50_ms=report.latency_ms.p50,
            latency_p99_ms=report.latency_ms.p99,
            saturated_share=share(report.pixels_saturated - before.pixels_saturated),
            drifted_share=None
            if drifted is None
            else share(drifted - (before.pixels_drifted or 0)),
            pixels_no_data=report.pixels_no_data,
            pixels_saturated=report.pixels_saturated,
            pixels_drifted=report.pixels_drifted,
            disk_free_bytes=free,
            disk_seconds_left=left,
            lines_recorded=report.lines_recorded,
            lines_flagged=report.lines_flagged,
            outages=report.outages,
            fault=report.fault,
            counters=report.counters,
        )

    def _disk_space(self, now: float) -> tuple[int | None, float | None]:
        """Return the free bytes and the seconds left, which allow for other programs' writes."""
        try:
            free = shutil.disk_usage(self._folder).free
        except OSError:
            return None, None
        self._disk.append((now, free))
        then, earlier = self._disk[0]
        return free, round(free * (now - then) / (earlier - free)) if free < earlier else None
