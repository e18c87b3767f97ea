"""Feeds the live pipeline against a clock, as a camera would."""

import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...formats.cubes.growing_image import committed_lines
from ...formats.errors import SwathError
from ...formats.run.folder import RAW
from ...runtime import RunReport, Stream
from ...runtime.output import errors_only
from ...runtime.planning.plan import plan_for_width
from ..board.sampling import sampling, usage_between
from ..board.sensors import Sensors
from .cases import Case
from .load import Load
from .power import power_figures

_STEP_DOWN = 0.95
_MAX_TRIALS = 12
_SLACK_SECONDS = 0.05
_MAX_UNSYNCED_SECONDS = 1.0  # how far the disk may trail a recording that keeps up


@errors_only("swath.runtime")  # a trial that drops lines is a result here
def fly(load: Load, case: Case, rate: float, seconds: float, sensors: Sensors) -> dict[str, Any]:
    """Measure latency, drops and power at `rate` lines a second."""
    model = load.model
    lines = load.lines()
    stepping = plan_for_width(model, paced=True, **asdict(case)).stepping
    delay = stepping.lookahead + 1 - stepping.strip  # lines that follow a strip before its rows
    count = delay + max(round(rate * seconds), 4 * model.tile)
    with (
        tempfile.TemporaryDirectory(dir=load.folder) as scratch,
        sampling(sensors) as samples,
        Stream(
            model,
            bands=lines.shape[1],
            dtype=lines.dtype,
            live=True,
            output=Path(scratch, "run"),
            wavelengths_nm=load.wavelengths_nm,
            profile=load.profile,
            record=load.record,
            **asdict(case),
        ) as stream,
    ):
        start = time.monotonic()
        for number in range(count):
            time.sleep(max(0.0, start + number / rate - time.monotonic()))
            stream.push(lines[number % len(lines)])
        end = time.monotonic()
        in_flight = stream.report()
        on_disk = committed_lines(Path(scratch, "run", RAW), lines[0].nbytes)
        report = _close(stream)
        closed = time.monotonic()
    # The buffers would hide a short overload, so the backlog must be gone too: at most the
    # look-ahead, a strip being filled and a strip being computed.
    backlog = count - in_flight.lines_out - delay - 2 * report.strip
    late = end - start - count / rate
    kept_up = report.lines_dropped == 0 and backlog / rate + late <= _SLACK_SECONDS
    recording_kept_up = recorded_rate = None
    if report.lines_recorded is not None:  # The page cache would hide a slow disk in the same way.
        unsynced = (count - on_disk) / rate
        recording_kept_up = report.lines_recorded == count and unsynced <= _MAX_UNSYNCED_SECONDS
        recorded_rate = report.lines_recorded / (closed - start)
        kept_up = kept_up and recording_kept_up
    # Until the look-ahead has filled, the later layers have nothing to do.
    usage = usage_between(sensors, samples, start + delay / rate, end)
    # The last lines are flushed without waiting for a look-ahead, which would flatter the latency.
    latency = (in_flight if kept_up and in_flight.lines_out else report).latency_ms
    return {
        "line_rate": round(rate, 1),
        "strip": report.strip,
        "lines": count,
        "lines_dropped": report.lines_dropped,
        "lines_recorded": report.lines_recorded,
        "recorded_lines_per_second": recorded_rate,
        "kept_up": kept_up,
        "recording_kept_up": recording_kept_up,
        "latency_ms": asdict(latency),
    } | power_figures([usage], [rate if kept_up else None], case.on_cpu)


def _close(stream: Stream) -> RunReport:
    """Close the stream. A disk too slow for the recording is a result; other faults are errors."""
    try:
        return stream.close()
    except SwathError as error:
        if not error.cause.startswith("the disk was too slow"):
            raise
        return stream.report()


def highest_sustained(
    load: Load, case: Case, ceiling: float, seconds: float, sensors: Sensors
) -> dict[str, Any] | None:
    """Give the first flight that keeps up, stepping down from the rate for a file."""
    rate = ceiling
    for _ in range(_MAX_TRIALS):
        flight = fly(load, case, rate, seconds, sensors)
        if flight["kept_up"]:
            return flight
        if flight["recording_kept_up"] is False:  # the disk may be far slower than the network
            rate = min(rate, flight["recorded_lines_per_second"])
        rate *= _STEP_DOWN
    return None
