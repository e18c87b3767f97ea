"""Build a RUN folder on the ground from the datagrams of swath run --downlink.

It ends with the flight, or on Ctrl-C. Started again with the same folder, it carries on.

Examples:
  swath receive udp://127.0.0.1:7800 -o ground --view
  swath receive udp://192.168.1.2:7800 -o ground --key link.key
"""

import argparse
from contextlib import ExitStack
from dataclasses import asdict

from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float
from ...runtime.downlink.receiver import MAX_AGE, MAX_SIZE, Receiver
from ...runtime.monitor.view import LISTEN, View
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("address", metavar="udp://ADDRESS:PORT", help="the only place where it listens")
    add("-o", "--output", metavar="RUN", required=True, help="a new folder for the results")
    add("--key", metavar="FILE", help="the sender's secret; ignore what is forged or replayed")
    add(
        "--max-age",
        metavar="SECONDS",
        type=positive_float,
        default=MAX_AGE,
        help="with --key, take up a flight only from so recent a datagram (default: %(default)g)",
    )
    add(
        "--max-size",
        metavar="MB",
        type=positive_float,
        default=MAX_SIZE,
        help="the most that the RUN may hold (default: %(default)g)",
    )
    add("--timeout", metavar="SECONDS", type=positive_float, help="stop after so long a silence")
    add("--view", action="store_true", help="serve the live page")
    add("--listen", metavar="[HOST:]PORT", help=f"where to serve it (default: {LISTEN})")
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    if args.listen and not args.view:
        raise SwathError("--listen", "is only for --view", "Add --view, or leave it out.")
    limits = {"max_age": args.max_age, "max_size": args.max_size}
    with ExitStack() as stack:
        receiver = Receiver(args.address, args.output, key_file=args.key, **limits)
        stack.enter_context(receiver)
        if args.view:
            stack.enter_context(View(args.output, args.listen or LISTEN))
        got = receiver.receive(args.timeout)
    missing = got.lines - got.lines_exact - got.lines_coarse
    lines = [
        f"{args.output}: {got.status}; {got.finds} finds",
        f"{got.lines} lines: {got.lines_exact} exact, {got.lines_coarse} coarse, {missing} missing",
        *(f"ignored {count} datagrams: {reason}" for reason, count in got.ignored.items()),
    ]
    show(args, asdict(got), "\n".join(lines))
