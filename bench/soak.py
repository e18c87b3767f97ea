"""Fly a MODEL against a simulated camera, and report drops, latency and memory over time.

`swath replay` sends uint16 lines over loopback TCP to `swath run`, which applies a sensor profile
with dark and white correction, bad-pixel repair and resampling. Both share this machine.

A rate is sustained if no line is dropped and latency does not climb.

Examples:
  python -m swath.bench.soak model --seconds 600 --line-rate 250
  python -m swath.bench.soak model --seconds 20 --line-rate 250 --search
"""

import argparse
import contextlib
import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..formats.errors import SwathError
from ..formats.model.folder import open_model
from ..formats.progress import progress_bar
from ..formats.run.folder import read_report
from ..runtime.pipeline.logbook.memory import memory_mb
from ..runtime.processes import COMMAND_LINE, start_module
from . import standalone
from .soak_camera import make_camera

Trial = dict[str, Any]

SEARCH_PRECISION = 1.04  # the search ends when a rate this much higher has failed
SEARCH_TRIALS = 12
# A backlog that grows by this share of the elapsed time would end in drops, given long enough.
CLIMB_SHARE, JITTER_MS = 0.01, 30
_PASSED_ON = ("mode", "backend", "precision", "strip", "threads")


def soak(
    model: str,
    seconds: float = 600,
    line_rate: float = 250,
    samples: int = 1600,
    bands: int = 372,
    search: bool = False,
    record: bool = False,
    **choices: object,
) -> dict[str, Any]:
    """Fly at one rate, or search for the highest. `choices` are options of `swath run`, by name."""
    with tempfile.TemporaryDirectory(prefix="swath-soak-") as folder:
        cube, profile = make_camera(open_model(model), Path(folder), samples, bands)
        words = [model, f"--profile={profile}", *["--record"] * record]
        words += [f"--{name}={value}" for name, value in choices.items() if value is not None]

        def fly(rate: float) -> Trial:
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                return _trial(cube, words, rate, seconds, Path(scratch))

        trials = search_rates(fly, line_rate) if search else [fly(line_rate)]
    best = max((trial["line_rate"] for trial in trials if trial["sustained"]), default=None)
    return {"samples": samples, "bands": bands, "highest_sustained": best, "trials": trials}


def search_rates(fly: Callable[[float], Trial], rate: float) -> list[Trial]:
    """Step until one rate has passed and one has failed, then bisect."""
    trials: list[Trial] = []
    passed, failed = 0.0, math.inf
    while len(trials) < SEARCH_TRIALS and failed > passed * SEARCH_PRECISION:
        trials.append(fly(rate))
        passed, failed = (rate, failed) if trials[-1]["sustained"] else (passed, rate)
        if passed and failed < math.inf:
            rate = round(math.sqrt(passed * failed), 1)
        else:
            rate = round(rate * 1.4 if passed else rate / 1.4, 1)
    return trials


@contextlib.contextmanager
def _swath(*words: object, stderr: Any) -> Iterator[subprocess.Popen[str]]:
    pipes = {"stdout": subprocess.PIPE, "stderr": stderr}
    with start_module(COMMAND_LINE, *words, "--json", text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def _trial(cube: Path, words: list[str], rate: float, seconds: float, scratch: Path) -> Trial:
    pace = f"--line-rate={rate}", f"--seconds={seconds}", "--port=0"
    log = scratch / "log"
    with _swath("replay", cube, *pace, stderr=subprocess.PIPE) as camera, log.open("w") as file:
        greeting = camera.stderr.readline() if camera.stderr else ""
        if "listening on" not in greeting:
            raise SwathError(
                "swath replay",
                f"did not start: {greeting.strip()}",
                "Fix that error and try again.",
            )
        source = greeting.split()[-1]
        with _swath("run", words[0], source, *words[1:], "-o", scratch / "run", stderr=file) as run:
            timeline = _follow(run, scratch / "run", round(rate * seconds))
            output = run.communicate()[0]
    if run.returncode:
        raise SwathError(
            "swath run", f"failed: {log.read_text().strip()}", "Fix that error and try again."
        )
    report = json.loads(output)
    # The first points are of the start-up, before the network's look-ahead has filled.
    steady = timeline[min(2, len(timeline) // 4) :]
    third = max(len(steady) // 3, 1)

    def growth(key: str) -> float:
        early, late = ([point[key] or 0 for point in p] for p in (steady[:third], steady[-third:]))
        return round(statistics.median(late) - statistics.median(early), 1) if steady else 0.0

    climbs = growth("latency_ms") > JITTER_MS + 1000 * CLIMB_SHARE * seconds * 2 / 3
    return {
        "line_rate": rate,
        "sustained": report["lines_dropped"] == 0 and not climbs,
        "latency_growth_ms": growth("latency_ms"),
        "memory_growth_mb": growth("memory_mb"),
        "run": report,
        "notices": log.read_text().splitlines(),
        "timeline": timeline,
    }


def _follow(run: subprocess.Popen[str], folder: Path, lines: int) -> list[dict[str, Any]]:
    """Record the run's figures once a second, from outside as an operator would."""
    timeline: list[dict[str, Any]] = []
    with progress_bar("soak", lines, "line") as bar:
        while run.poll() is None:
            time.sleep(1)
            report = read_report(folder) if (folder / "classes.hdr").exists() else {}
            if report.get("status") == "running" and report.get("lines_out"):
                point = {key: report[key] for key in ("seconds", "lines_in", "lines_dropped")}
                latency = report["recent_latency_ms"]
                memory = memory_mb("VmRSS", run.pid)
                timeline.append(point | {"latency_ms": latency, "memory_mb": memory})
                bar.update(report["lines_in"] - bar.n)
    return timeline


_TRIAL = """\
{rate:g} lines/s: {verdict} ({backend}, {precision}, {mode}); {lines_dropped} of {lines_in} dropped
  latency {latency_ms[p50]:.0f} ms median, {latency_ms[p99]:.0f} p99, {latency_ms[max]:.0f} worst
  memory {peak_memory_mb:.0f} MB at its peak, {growth:+.1f} MB from the first third to the last
  busy: {busy}"""
_POINT = "  {seconds:6.0f} s {lines_dropped:7} dropped {latency_ms:7.0f} ms  {memory_mb} MB"


def describe(result: dict[str, Any]) -> str:
    rows = []
    for trial in result["trials"]:
        run, points, rate = trial["run"], trial["timeline"], trial["line_rate"]
        seconds = run["seconds"] or math.inf
        busy = ", ".join(f"{name} {t / seconds:.0%}" for name, t in run["busy_seconds"].items())
        verdict = "sustained" if trial["sustained"] else "NOT sustained"
        growth = trial["memory_growth_mb"]
        rows.append(_TRIAL.format(rate=rate, verdict=verdict, growth=growth, busy=busy, **run))
        if len(result["trials"]) == 1:
            rows += [_POINT.format(**each) for each in points[:: max(len(points) // 10, 1)]]
    if len(result["trials"]) > 1:
        rows.append(f"highest rate sustained: {result['highest_sustained'] or 'none of those'}")
    return "\n".join(rows)


def _configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL")
    add("--seconds", type=float, default=600, help="length of each trial (default: 600)")
    add("--line-rate", metavar="HZ", type=float, default=250, help="lines a second (default: 250)")
    add("--samples", type=int, default=1600, help="samples a line (default: 1600)")
    add("--bands", type=int, default=372, help="the camera's bands (default: 372)")
    add("--search", action="store_true", help="find the highest rate sustained, from --line-rate")
    add("--record", action="store_true", help="also record the raw lines, under TMPDIR")
    for name in _PASSED_ON:
        add(f"--{name}", help="passed on to swath run")


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, soak, describe))
