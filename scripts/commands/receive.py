"""Build a RUN folder on the ground from the datagrams of swath run --downlink.

It stops when the flight ends, or on Ctrl-C. Start it again with the same folder to continue. With
{time} in the folder's name it goes on, and gives each flight a folder of its own.

Examples:
  swath receive udp://127.0.0.1:7800 -o ground --view
  swath receive udp://192.168.1.2:7800 -o 'ground/{time}' --key link.key
"""

import argparse
from contextlib import ExitStack
from dataclasses import asdict

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...formats.run.finds import missing_finds
from ...formats.text.arguments import positive_float
from ...runtime.downlink.receiver import MAX_AGE, MAX_SIZE, Receiver
from ...runtime.downlink.tally import Reception
from ...runtime.monitor.view import LISTEN, View
from ..options.arguments import add_json, dated, show


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("address", metavar="udp://ADDRESS:PORT", help="address and port to listen on")
    add(
        "-o",
        "--output",
        metavar="RUN",
        required=True,
        help="a new folder for the results; with {time} in its name, one for each flight",
    )
    add(
        "--key",
        metavar="FILE",
        help="file with the secret that the sender uses; forged or replayed datagrams are then "
        "ignored",
    )
    add(
        "--max-age",
        metavar="SECONDS",
        type=positive_float,
        default=MAX_AGE,
        help="with --key, maximum age of the first datagram that is accepted from a flight "
        "(default: %(default)g)",
    )
    add(
        "--max-size",
        metavar="MB",
        type=positive_float,
        default=MAX_SIZE,
        help="maximum size of the RUN folder (default: %(default)g)",
    )
    add(
        "--timeout",
        metavar="SECONDS",
        type=positive_float,
        help="stop after this long without data",
    )
    add("--view", action="store_true", help="serve a live web page of the results")
    add("--listen", metavar="[HOST:]PORT", help=f"address for --view (default: {LISTEN})")
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    if args.listen and not args.view:
        raise SwathError("--listen", "is only for --view", "Add --view, or leave it out.")
    limits = {"max_age": args.max_age, "max_size": args.max_size}
    output = dated(args.output)
    with (
        Receiver(args.address, output, key_file=args.key, **limits) as receiver,
        ExitStack() as view,
    ):

        def watch(folder: str) -> str:
            view.close()
            if args.view:
                view.enter_context(View(folder, args.listen or LISTEN))
            return folder

        watch(output)
        if output == args.output:
            _show(args, output, receiver.receive(args.timeout))
            return
        for folder, result in receiver.receive_flights(
            lambda: watch(dated(args.output)), args.timeout
        ):
            _show(args, folder, result)


def _show(args: argparse.Namespace, folder: PathLike, result: Reception) -> None:
    missing = result.lines - result.lines_exact - result.lines_coarse
    lacking = missing_finds(result.finds_missing, result.ended)
    lines = [
        f"{folder}: {result.status}; {result.finds} finds" + (lacking and f". {lacking}"),
        f"{result.lines} lines: {result.lines_exact} exact, {result.lines_coarse} coarse, "
        f"{missing} missing",
        *(f"ignored {count} datagrams: {reason}" for reason, count in result.ignored.items()),
    ]
    show(args, asdict(result) | {"output": str(folder)}, "\n".join(lines))
