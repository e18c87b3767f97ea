"""Segment scan lines from a file or a camera into a RUN folder.

A file is read only as fast as inference runs. A live source is never held up: lines that cannot be
processed in time are written as no data. Ctrl-C and SIGTERM finish all the lines received so far.

Examples:
  swath run model flight.hdr -o run
  swath run model tcp://127.0.0.1:7700 -o run --profile camera.npz --record --view
  swath run model aravis:192.168.1.20 -o run --navigation /dev/ttyTHS1:921600 --fov 34 --find oil \\
      --downlink udp://192.168.1.2:7800 --downlink-kbps 56
  swath run --config flight.toml
  swath run detector images -o run --coco annotations.json
"""

import argparse
import os
import sys
import threading
from contextlib import suppress

from ...formats.errors import SwathError
from ...formats.model.folder import Model, open_model
from ...formats.run.events import EVENTS
from ...formats.run.folder import with_versions
from ...runtime import Interrupted, RunReport, run_images
from ...runtime.flight.images import takes_as_images
from ...runtime.flight.options import RunOptions
from ...runtime.flight.run import fly, is_repeatable
from ...runtime.pipeline.stage import StuckError
from ...runtime.sources.options import KINDS
from ..options.arguments import add_json, dated, show
from ..options.groups import add_options, options_from

_EXIT_SECONDS = 3.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder that swath export wrote")
    add("source", metavar="SOURCE", help=KINDS)
    add(
        "-o",
        "--output",
        metavar="RUN",
        required=True,
        help="a new folder for the results; {time} in its name becomes the UTC time",
    )
    add_json(parser)
    add_options(parser, RunOptions)


def main(args: argparse.Namespace) -> int:
    if args.health and args.json:
        raise SwathError("--health", "and --json both need standard output", "Leave one out.")
    options = options_from(args, RunOptions)
    output = dated(args.output)
    model = args.model
    # The run meets the fault again, and may record in spite of it.
    with suppress(SwathError, OSError):
        model = open_model(model)
    if isinstance(model, Model) and takes_as_images(model, args.source, options):
        images = run_images(model, args.source, output, **options.values(RunOptions))
        text = (
            f"{output}: {images.status}; {images.backend}, {images.precision}, {images.mode}\n"
            f"{images.objects} objects in {len(images.images)} images, in {images.seconds:.1f} s"
        )
        show(args, with_versions(images.to_json()), text)
        return 0
    status = 0
    try:
        report = fly(model, args.source, output, options)
    except Interrupted as stop:
        # A signal is how a flight normally ends. A file that it cuts short is unfinished work.
        report = stop.report
        if is_repeatable(args.source, options) and report.status != "complete":
            status = 128 + stop.signal_number
    except StuckError:
        _exit_soon()
        raise
    text = _describe(report, output) + ("\nFinish it with --resume." if status else "")
    if args.health:
        print(text, file=sys.stderr)
    else:
        show(args, with_versions(report.to_json()), text)
    return status


def _exit_soon() -> None:
    """Force an exit shortly, as a normal one may wait for ever on a stuck backend's threads."""
    timer = threading.Timer(_EXIT_SECONDS, os._exit, [1])
    timer.daemon = True
    timer.start()


def _describe(report: RunReport, output: str) -> str:
    latency = report.latency_ms
    lines = [
        f"{output}: {report.status}; {report.backend}, {report.precision}, {report.mode}",
        f"{report.lines_in} lines in, {report.lines_out} segmented, {report.lines_dropped} dropped"
        + ("" if report.lines_recorded is None else f", {report.lines_recorded} recorded"),
        f"{report.lines_per_second:.0f} lines/s; latency {latency.p50:.1f} ms median, "
        f"{latency.p99:.1f} p99, {latency.max:.1f} worst",
    ]
    if report.outages or report.lines_flagged:
        lines.append(
            f"{report.outages} outages, {report.lines_flagged} lines flagged; see {EVENTS}"
        )
    if report.objects is not None:
        lines.append(f"{report.objects} objects")
    if report.pixels_no_data or report.pixels_saturated or report.pixels_drifted:
        drifted = report.pixels_drifted
        lines.append(
            f"pixels: {report.pixels_no_data} no data, {report.pixels_saturated} saturated"
            + ("" if drifted is None else f", {drifted} outside the calibrated range")
        )
    if harmed := report.lines_in_other_light:
        lines.append(f"{harmed} lines were in a light that harms this model; see {EVENTS}")
    return "\n".join(lines)
