"""`benchmark`: every case and every peer, measured in turn in one run."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from ...formats.errors import SwathError
from ...formats.model.folder import Model, open_model
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...formats.sensor.profile import open_profile
from ...runtime.backends.base import usable_cores
from ...runtime.timing import interleave, rate_of
from ..board.survey import file_system, open_board
from ..ratios import median_ratio
from .cases import Case, sweep
from .detector_peers import DetectorPeers
from .layers import time_layers
from .load import Load, open_load
from .machine import describe_machine, measure_int8_peak
from .paced import fly, highest_sustained
from .peers import Peer, Peers
from .power import power_figures
from .tables import case_name
from .throughput import Round, lines_for, run_file

FORMAT_VERSION = 1
_WIDTH = 1600
_IN_MEMORY = ("tmpfs", "ramfs")
_PEAK_SECONDS = 0.25
_PACED_FACTOR = 3  # a paced flight lasts this many times `seconds`


def benchmark(
    model: Model | PathLike,
    *,
    widths: Sequence[int] | None = None,
    backends: Sequence[str] = ("auto",),
    precisions: Sequence[str] = (),
    modes: Sequence[str] = (),
    strips: Sequence[int] = (),
    threads: int | None = None,
    peers: bool = False,
    line_rate: float | None = None,
    sustained: bool = True,
    rounds: int = 3,
    seconds: float = 2.0,
    data: PathLike | None = None,
    checkpoint: PathLike | None = None,
    bands: int | None = None,
    profile: PathLike | None = None,
    record: bool = False,
) -> dict[str, Any]:
    """Measure a model's throughput, latency, power and time per layer on this machine.

    Args:
        model: A MODEL folder.
        widths: Samples a line; by default the profile's, or 1600. Every combination of this and
            the next four is measured.
        backends: Their names, or "auto".
        precisions: Of "int8", "fp16" and "fp32".
        modes: Of "tiles" and "continuous".
        strips: Lines a step in continuous mode.
        threads: For Swath and the peers alike; by default one for each core.
        peers: Also time the loops that one would otherwise write.
        line_rate: Also measure latency at this many lines a second.
        sustained: Search for the highest live rate that drops nothing.
        rounds: Turns for each case.
        seconds: The length of a turn.
        data: A cube of real lines, on which a detector's speed depends.
        checkpoint: A detector's weights, for the PyTorch peers.
        bands: The camera's own bands. If they are not the model's and there is no `profile`, one
            is simulated.
        profile: A sensor profile's file, which is applied to every line.
        record: Also record every raw line, in the system's temporary folder.

    Returns:
        What `swath bench --json` prints.

    Raises:
        SwathError: The model cannot be read, the camera or the profile does not fit it, or a size,
            count or rate is not above 0.
    """
    model = model if isinstance(model, Model) else open_model(model)
    if widths is None:
        widths = [open_profile(profile).samples if profile else _WIDTH]
    optional = [value for value in (line_rate or None, bands) if value is not None]
    if not widths or min(*widths, rounds, seconds, *optional) <= 0:
        cause = "widths, bands, rounds, seconds and rates must be above 0"
        raise SwathError("bench", cause, "Give a number above 0.")
    cases, skipped = sweep(model, widths, backends, precisions, modes, strips, threads)
    if model.detector and not data:
        skipped.append("real objects, on which a detector's speed depends; --data gives it some")
    if checkpoint and not (model.detector and peers):
        skipped.append("--checkpoint, which is for a detector's --peers")
    if record:
        _check_temporary_folder()
    workers = threads or usable_cores()
    with tempfile.TemporaryDirectory(prefix="swath-bench-") as scratch, open_board() as board:
        folder = Path(scratch)
        loads = {
            width: open_load(
                model, folder, width, bands=bands, profile=profile, data=data, record=record
            )
            for width in dict.fromkeys(widths)
        }
        load_facts = _describe_load(loads[widths[0]], profile)
        if load_facts["recording_file_system"] in _IN_MEMORY:
            skipped.append("the disk: the recording went to memory; set TMPDIR to a folder on it")
        measures: dict[str, Callable[[], Any]] = {
            "peak": partial(measure_int8_peak, workers, _PEAK_SECONDS)
        }
        peers_by_width: dict[int, list[Peer]] = {}
        for width, load in loads.items():
            heights = set()
            for case in (case for case in cases if case.samples == width):
                trial, lines = lines_for(load, case, seconds)
                measures[str(case)] = partial(run_file, load, case, lines, board.sensors)
                heights |= {trial.strip} if case.mode == "continuous" else set()
            if peers:
                maker = (
                    DetectorPeers(model, width, workers, folder, checkpoint=checkpoint)
                    if model.detector
                    else Peers(model, width, workers, folder, seconds=seconds)
                )
                peers_by_width[width] = maker.all(sorted(heights))
                skipped += maker.skipped
                for peer in peers_by_width[width]:
                    measures[f"{peer.name} {width}"] = partial(rate_of, peer.step, seconds)
        measured = interleave(measures, rounds)
        rows = [_row(model, case, measured, peers_by_width.get(case.samples, [])) for case in cases]
        paced_seconds = _PACED_FACTOR * seconds
        with progress_bar("flying", len(cases), "case") as bar:
            for case, row in zip(cases, rows, strict=True):
                load = loads[case.samples]
                row["paced"] = row["sustained"] = None
                if line_rate:
                    row["paced"] = fly(load, case, line_rate, paced_seconds, board.sensors)
                if sustained and (ceiling := row["lines_per_second"]):
                    row["sustained"] = highest_sustained(
                        load, case, ceiling, paced_seconds, board.sensors
                    )
                if sustained and not row["sustained"]:
                    skipped.append(f"the highest live rate of {case_name(row)}: no trial kept up")
                row["layers"] = time_layers(load, case, seconds)
                if not row["layers"]:
                    skipped.append(f"the layers of {case_name(row)}: the backend gave no times")
                bar.update()
    return {
        "format_version": FORMAT_VERSION,
        "model": {"folder": str(model.folder)}
        | {name: getattr(model, name) for name in ("architecture", "bands", "macs_per_pixel")},
        "machine": describe_machine(workers)
        | {"int8_peak_macs_per_second": median(measured["peak"]) or None}
        | board.facts,
        "load": load_facts,
        "rounds": rounds,
        "results": rows,
        "peers": [
            _peer_row(model, peer, width, measured)
            for width, found in peers_by_width.items()
            for peer in found
        ],
        "skipped": list(dict.fromkeys(skipped)),
    }


def _check_temporary_folder() -> None:
    """Refuse an unusable TMPDIR. Python would pass over it, and another disk would be measured."""
    wanted = os.environ.get("TMPDIR")
    if wanted and not (os.path.isdir(wanted) and os.access(wanted, os.W_OK)):
        fix = "Mount the disk, or set TMPDIR to a folder on it."
        raise SwathError(wanted, "is TMPDIR, and is not a folder that can be written to", fix)


def _describe_load(load: Load, profile: PathLike | None) -> dict[str, Any]:
    lines = load.lines()
    return {
        "bands": lines.shape[1],
        "dtype": lines.dtype.name,
        "profile": str(profile) if profile else None,
        "simulated_profile": bool(load.profile and not profile),
        "record": load.record,
        "recording_folder": str(load.folder.parent) if load.record else None,
        "recording_file_system": file_system(load.folder) if load.record else None,
    }


def _rates(rounds: list[float]) -> dict[str, Any]:
    return {"lines_per_second": round(median(rounds), 1), "rounds": [round(n, 1) for n in rounds]}


def _share_of_peak(
    model: Model, samples: int, rates: list[float], peaks: list[float]
) -> float | None:
    if not all(peaks):
        return None
    return median_ratio([rate * samples * model.macs_per_pixel for rate in rates], peaks)


def _peer_row(model: Model, peer: Peer, samples: int, measured: dict[str, Any]) -> dict[str, Any]:
    rates = measured[f"{peer.name} {samples}"]
    share = _share_of_peak(model, samples, rates, measured["peak"]) if "INT8" in peer.name else None
    fields = {"name": peer.name, "form": peer.form, "samples": samples}
    return fields | _rates(rates) | {"share_of_int8_peak": share}


def _row(model: Model, case: Case, measured: dict[str, Any], peers: list[Peer]) -> dict[str, Any]:
    rounds: list[Round] = measured[str(case)]
    reports = [each.report for each in rounds]
    rates = [report.lines_per_second for report in reports]
    strip = reports[0].strip
    share = _share_of_peak(model, case.samples, rates, measured["peak"])
    has_peak = case.precision == "int8" and case.on_cpu
    return (
        asdict(case)
        | _rates(rates)
        | {
            "strip": strip,
            "stage_ms_per_line": {
                stage: round(median(1000 * r.busy_seconds[stage] / r.lines_in for r in reports), 4)
                for stage in reports[0].busy_seconds
            },
            "peak_memory_mb": max(report.peak_memory_mb for report in reports),
            "share_of_int8_peak": share if has_peak else None,
            "times_peer": {
                peer.name: median_ratio(rates, measured[f"{peer.name} {case.samples}"])
                for peer in peers
                if peer.strip is None or (peer.strip, "continuous") == (strip, case.mode)
            },
        }
        | power_figures([each.usage for each in rounds], rates, case.on_cpu)
    )
