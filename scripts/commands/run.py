"""Segment scan lines from a file or a camera into a RUN folder.

A file waits for inference. A live source never does: lines that cannot be processed in time are
written as no data. Ctrl-C and SIGTERM flush everything received.

Examples:
  swath run model flight.hdr -o run
  swath run model tcp://127.0.0.1:7700 -o run --profile camera.npz --record --view
  swath run model aravis:192.168.1.20 -o run --navigation /dev/ttyTHS1:921600 --fov 34 --find oil \\
      --downlink udp://192.168.1.2:7800 --downlink-kbps 56
  swath run --config flight.toml
  swath run detector images -o run --coco annotations.json
"""

import argparse
import itertools
import os
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.model.folder import Model, open_model
from ...formats.run.events import EVENTS
from ...formats.run.folder import FORMAT_VERSION, check_new
from ...runtime import Interrupted, RunReport, run
from ...runtime.flight.options import FlightOptions
from ...runtime.flight.preflight import Preflight, is_repeatable
from ...runtime.flight.run import check_before
from ...runtime.monitor.follow import following_health
from ...runtime.monitor.view import LISTEN, View
from ...runtime.pipeline.policy import FLUSH_AFTER, MAX_DELAY, TIMEOUT
from ...runtime.pipeline.stage import StuckError
from ...runtime.sources import open_source
from ..options.arguments import add_json, positive_float, show
from ..options.inference import add_inference_options, given
from ..options.source import SOURCE_HELP, add_source_options, source_keywords
from ..options.telemetry import add_telemetry, check_telemetry, start_telemetry
from . import detector_images

_EXIT_SECONDS = 3.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder that swath export wrote")
    add("source", metavar="SOURCE", help=SOURCE_HELP)
    add(
        "-o",
        "--output",
        metavar="RUN",
        required=True,
        help="a new folder for the results; {time} in its name becomes the UTC time",
    )
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    """All but the MODEL, the SOURCE and the RUN. swath engine takes them too."""
    add = parser.add_argument
    add("--record", action="store_true", help="also keep every raw line in the RUN folder")
    add("--resume", action="store_true", help="finish an interrupted run from a file")
    add(
        "--coco",
        metavar="ANNOTATIONS",
        help="take a detector's images, and their ids, from this file",
    )
    add_json(parser)
    add = parser.add_argument_group("watching").add_argument
    add("--view", action="store_true", help="serve a live page, and /metrics for Prometheus")
    add("--listen", metavar="[HOST:]PORT", help=f"where to serve them (default: {LISTEN})")
    add("--health", action="store_true", help="print the health figures each second, as JSON lines")
    add_inference_options(parser, "(default: one for each core)")
    add_source_options(parser)
    add_telemetry(parser)
    add = parser.add_argument_group("faults").add_argument
    add(
        "--max-delay",
        metavar="SECONDS",
        type=positive_float,
        default=MAX_DELAY,
        help="how long live lines may wait before they are skipped (default: %(default)g)",
    )
    add(
        "--timeout",
        metavar="SECONDS",
        type=positive_float,
        default=TIMEOUT,
        help="give up on a silent source or a stuck stage after this long (default: %(default)g)",
    )
    add(
        "--flush-after",
        metavar="SECONDS",
        type=positive_float,
        default=FLUSH_AFTER,
        help="finish the rows so far when a camera is silent this long (default: %(default)g)",
    )
    add(
        "--reserve",
        metavar="MB",
        type=float,
        help="disk space that --record leaves for the results (default: half an hour's)",
    )


def main(args: argparse.Namespace) -> int:
    if args.health and args.json:
        raise SwathError("--health", "and --json both need standard output", "Leave one out.")
    if args.listen and not args.view:
        raise SwathError("--listen", "is only for --view", "Add --view, or leave it out.")
    check_telemetry(args)
    args.output = _dated(args.output)
    if not args.resume:
        check_new(args.output)
    must_record = args.record and not is_repeatable(args.source)
    model, options, status = args.model, given(args, FlightOptions), 0
    # If this fails and the run must record, it meets the same fault again and logs it.
    with Preflight(must_record).optional("the model"):
        model = open_model(args.model)
    if isinstance(model, Model) and detector_images.is_wanted(model, args):
        return detector_images.main(model, args)
    preflight = Preflight(must_record)
    with ExitStack() as stack:
        # Before the source opens, so that a camera is not kept waiting for them.
        if args.view:
            with preflight.optional("the view"):
                stack.enter_context(View(args.output, args.listen or LISTEN))
        if args.health:
            stack.enter_context(following_health(Path(args.output), sys.stdout.fileno()))
        if isinstance(model, Model):
            with Preflight(must_record).optional("the model"):
                check_before(args.source, model, options)
        start_telemetry(args, model if isinstance(model, Model) else None, stack, preflight)
        keywords = {"coco": args.coco, "line_rate": args.line_rate, "resume": args.resume}
        source = stack.enter_context(open_source(args.source, **source_keywords(args)))
        try:
            report = run(model, source, args.output, faults=preflight.faults, **keywords, **options)
        except Interrupted as stop:
            # A signal is how a flight normally ends. A file that it cuts short is unfinished work.
            report = stop.report
            if source.path and report.status != "complete":
                status = 128 + stop.signal_number
        except StuckError:
            _exit_soon()
            raise
    text = _describe(report, args.output) + ("\nFinish it with --resume." if status else "")
    if args.health:
        print(text, file=sys.stderr)
    else:
        show(args, {"format_version": FORMAT_VERSION} | report.to_json(), text)
    return status


def _dated(output: str) -> str:
    """A computer without a clock battery can boot at the same time twice, hence the count."""
    if "{time}" not in output:
        return output
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    stamps = itertools.chain([stamp], (f"{stamp}-{count}" for count in itertools.count(2)))
    names = (output.replace("{time}", each) for each in stamps)
    return next(name for name in names if not os.path.lexists(name))


def _exit_soon() -> None:
    """A normal exit may wait for ever on the threads of a backend that is stuck."""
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
        lines.append(
            f"pixels: {report.pixels_no_data} no data, {report.pixels_saturated} saturated, "
            f"{report.pixels_drifted} outside the calibrated range"
        )
    return "\n".join(lines)
