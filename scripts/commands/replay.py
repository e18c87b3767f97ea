"""Play a cube over TCP as a camera would.

The flight starts when the first reader is ready. From then on it never waits: lines that a slow
or absent reader misses are dropped.

Example:
  swath replay flight.hdr --line-rate 250 --seconds 60 &
  swath run model tcp://127.0.0.1:7700 -o run
"""

import argparse
import logging
import signal
from contextlib import nullcontext
from dataclasses import asdict

from ...formats.text.arguments import positive_float, positive_int
from ...runtime.position.simulator import simulated_autopilot
from ...runtime.sources.framed.framing import DEFAULT_PORT
from ...runtime.sources.framed.replay import BUFFER_SECONDS, Replay
from ..options.arguments import add_json, keywords, show

log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cube", metavar="CUBE", help="cube to play")
    add(
        "--line-rate",
        metavar="HZ",
        type=positive_float,
        default=250.0,
        help="lines per second (default: 250)",
    )
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add(
        "--port",
        type=int,
        default=DEFAULT_PORT,
        help="TCP port to listen on, or 0 for any free port (default: %(default)s)",
    )
    length = parser.add_mutually_exclusive_group().add_argument
    length("--lines", metavar="N", type=positive_int, help="loop the cube for this many lines")
    length("--seconds", metavar="S", type=positive_float, help="loop the cube for this long")
    add(
        "--buffer",
        metavar="SECONDS",
        type=positive_float,
        default=BUFFER_SECONDS,
        help="length of the camera's buffer: a line that waits longer is dropped (default: "
        "%(default)g)",
    )
    add(
        "--autopilot",
        metavar="udp://HOST:PORT",
        help="also send a simulated flight path to this address, as MAVLink",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    lines = max(round(args.seconds * args.line_rate), 1) if args.seconds else args.lines
    autopilot = (
        simulated_autopilot(args.autopilot, args.line_rate) if args.autopilot else nullcontext()
    )
    options = keywords(args, "host", "port", "buffer")
    with autopilot, Replay(args.cube, args.line_rate, lines=lines, **options) as replay:
        numbers = signal.SIGINT, signal.SIGTERM
        handlers = {number: signal.signal(number, lambda *_: replay.stop()) for number in numbers}
        try:
            log.info("listening on %s", replay.address)
            report = replay.play()
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    text = f"{report.lines_sent} lines sent, {report.lines_dropped} dropped, {report.seconds:.1f} s"
    show(args, asdict(report), text)
