"""Inject kills, broken links, camera restarts, pauses, clock steps and a full disk into runs.

Real `swath run --record` processes read a simulated camera on loopback. Every line that it sends
must be in a recording, identical, or accounted for in the event log, and memory and open files
must stay flat. The exit status is 1 if not. Recordings are discarded as they are checked, so
about 4 GB of disk will do. The machine's clock is never set, and its disk is never filled.

With --sorties it flies whole simulated sorties instead, from boot to landing, with an autopilot, a
downlink and a receiver. Every find and every pixel of the maps is then held against the truth.

Examples:
  swath faults model --minutes 30 --seed 1 --folder /data
  swath faults --minutes 1
  swath faults --sorties 20 --seed 1
"""

import argparse

from ...bench.faults.campaign import CampaignResult, fault_campaign
from ...bench.sortie.campaign import SPEED, SortiesResult, fly_sorties
from ...formats.errors import SwathError
from ...formats.text.arguments import positive_float, positive_int
from ...runtime.backends import NAMES
from ...runtime.options import flag
from ..options.arguments import add_json, keywords, show

_KEYWORDS = ("minutes", "seed", "line_rate", "samples", "bands", "folder", "backend", "threads")
_NOT_FOR_SORTIES = ("model", "minutes", "line_rate", "samples", "bands", "backend", "threads")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        nargs="?",
        metavar="MODEL",
        help="MODEL folder to run (default: a small sample network)",
    )
    add(
        "--minutes",
        type=positive_float,
        default=30,
        help="minimum duration of the test (default: 30)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        help="random seed for the faults' order and sizes (default: 0)",
    )
    add(
        "--line-rate",
        metavar="HZ",
        type=positive_float,
        default=250,
        help="lines per second from the camera (default: 250)",
    )
    add("--samples", type=positive_int, default=1600, help="samples per line (default: 1600)")
    add("--bands", type=positive_int, default=372, help="bands per line (default: 372)")
    add("--folder", help="folder to record into (default: the temporary folder)")
    add("--backend", choices=NAMES, default="auto", help="inference backend (default: auto)")
    add(
        "--threads",
        metavar="N",
        type=positive_int,
        help="CPU threads for inference, as in swath run",
    )
    add("--sorties", metavar="N", type=positive_int, help="fly this many simulated sorties instead")
    add(
        "--speed",
        type=positive_float,
        help=f"how many times faster than real time the sorties are flown (default: {SPEED:g})",
    )
    add_json(parser)
    parser.set_defaults(usual={name: parser.get_default(name) for name in _NOT_FOR_SORTIES})


def main(args: argparse.Namespace) -> int:
    if args.sorties:
        return _fly_sorties(args)
    if args.speed:
        raise SwathError("--speed", "is only for --sorties", "Add that, or leave it out.")
    verdict = fault_campaign(args.model, **keywords(args, *_KEYWORDS))
    show(args, verdict.to_json(), _describe(verdict))
    return int(not verdict.passed)


def _describe(verdict: CampaignResult) -> str:
    faults = ", ".join(f"{name} {count}" for name, count in sorted(verdict.faults.items()))
    lines = [
        f"seed {verdict.seed}, {verdict.seconds:.0f} s; faults: {faults or 'none'}",
        f"the camera exposed {verdict.lines_exposed} lines and sent {verdict.lines_sent}",
        "run  ended  seconds  identical  in the log  in the kill  segmented  peak MB  growth",
    ]
    for number, run in enumerate(verdict.runs, 1):
        growth = "too short to say"
        if run.memory_growth_mb is not None:
            growth = f"{run.memory_growth_mb:+.1f} MB, {run.open_files_growth:+g} files"
        lines.append(
            f"{number:3} {run.ended:>6} {run.seconds:8.0f} {run.lines_identical:10} "
            f"{run.lines_accounted:11} {run.lines_lost_in_kill:12} {run.lines_segmented:10} "
            f"{run.peak_memory_mb:8.0f}  {growth}"
        )
    ending = "passed" if verdict.passed else f"FAILED: {verdict.breach}. See {verdict.kept}"
    return "\n".join([*lines, ending])


def _fly_sorties(args: argparse.Namespace) -> int:
    for name, usual in args.usual.items():
        if getattr(args, name) != usual:
            cause = "is not for --sorties, which have a camera and a network of their own"
            raise SwathError("MODEL" if name == "model" else flag(name), cause, "Leave it out.")
    speed = args.speed or SPEED
    result = fly_sorties(args.sorties, seed=args.seed, speed=speed, folder=args.folder)
    show(args, result.to_json(), _describe_sorties(result))
    return int(not result.passed)


def _describe_sorties(result: SortiesResult) -> str:
    tally = result.tally
    faults = ", ".join(f"{name} {count}" for name, count in sorted(result.faults.items()))
    lines = [
        f"{result.sorties} sorties from seed {result.seed}, {result.seconds:.0f} s; "
        f"faults: {faults or 'none'}",
        f"lines: {tally.lines_recorded} recorded, {tally.lines_accounted} in the log, "
        f"{tally.lines_lost_in_kill} in a kill",
        f"finds: {tally.finds_placed} of {tally.finds} placed, the worst at "
        f"{tally.worst_find:.0%} of the error allowed",
        f"targets seen with good navigation: {tally.targets_placed} of {tally.targets_seen} placed",
        f"pixels: {tally.pixels_placed} placed, the worst at {tally.worst_pixel:.0%} of the error "
        "allowed",
        f"on the ground: {tally.finds_on_ground} finds, and {tally.finds_said_missing} said to be "
        "missing",
        *(f"FAILED: {breach}" for breach in result.breaches),
    ]
    ending = ["passed"] if result.passed else [f"See {result.kept}"] * bool(result.kept)
    return "\n".join(lines + ending)
