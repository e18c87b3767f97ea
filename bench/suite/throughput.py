"""Times `swath run` itself, in its own process: a raw file in, a class map on disk."""

import json
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from ...formats.errors import SwathError
from ...formats.run.events import read_events
from ...formats.run.report import RunReport
from ...runtime.processes import COMMAND_LINE, run_module
from ..board.sampling import BoardUsage, sampling, usage_between
from ..board.sensors import Sensors
from .cases import Case
from .load import Load
from .workload import period

_MAX_BYTES = 1 << 30


class Round(NamedTuple):
    report: RunReport
    usage: BoardUsage


def run_file(load: Load, case: Case, lines: int, sensors: Sensors) -> Round:
    """Time one run on a file. The sensors count only while lines flow, not at start or exit."""
    options = asdict(case) | {"profile": load.profile}
    del options["samples"]  # the file sets the width
    flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
    flags += ["--record"] if load.record else []
    with tempfile.TemporaryDirectory(dir=load.folder) as scratch:
        output = Path(scratch, "run")
        paths = [str(load.model.folder.resolve()), str(load.cube_file(lines)), "-o", str(output)]
        with sampling(sensors) as samples:
            done = run_module(COMMAND_LINE, "run", *paths, "--json", *flags)
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
            cause = f"did not run on {case.backend}: {cause.removeprefix('swath: error: ')}"
            raise SwathError(load.model.folder, cause, "Try swath doctor.")
        events = read_events(output)
    report = RunReport.from_json(json.loads(done.stdout))
    started = next(event.time for event in events if event.kind == "start")
    start = started - time.time() + time.monotonic()
    return Round(report, usage_between(sensors, samples, start, start + report.seconds))


def lines_for(load: Load, case: Case, seconds: float) -> tuple[RunReport, int]:
    """Run a short trial. Return its report, and how many lines take about `seconds`."""
    model = load.model
    unit = period(model)
    # A library drains the look-ahead at full cost, which would swamp a short flight line.
    ahead = model.continuous.delay if model.continuous and case.mode == "continuous" else 0
    max_lines = _MAX_BYTES // load.lines()[0].nbytes
    trial = run_file(load, case, unit * max(1, min(4 * ahead, max_lines) // unit), Sensors()).report
    wanted = min(trial.lines_per_second * seconds, max_lines)
    return trial, unit * max(1, round(wanted / unit))
