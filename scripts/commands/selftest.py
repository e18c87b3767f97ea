"""Check every kernel and engine against the CPU reference. Run it first on a new device.

A MODEL is run with each backend, mode and precision, and its TensorRT engine is timed with and
without the plugins. Without a MODEL, a small sample network is used if onnx is installed.
What this machine cannot run is listed with the reason. The exit status is 1 if a check failed.

Example:
  swath selftest model --cube flight.hdr --width 1600
"""

import argparse
import itertools
from collections import Counter
from dataclasses import asdict

from ...bench.selftest.run import selftest
from ...cpp_ext.gpu import device as gpu
from ...formats.text.arguments import positive_int
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", nargs="?", metavar="MODEL", help="a folder that swath export wrote"
    )
    parser.add_argument(
        "--cube", help="cube of real data with the MODEL's bands (default: random patches)"
    )
    parser.add_argument(
        "--width",
        metavar="N",
        type=positive_int,
        help="samples per line (default: the width of four tiles)",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> int:
    checks = selftest(args.model, cube=args.cube, width=args.width)
    lines = []
    for group, members in itertools.groupby(checks, lambda check: check.group):
        lines += [group, *(f"  {each.status:8}{each.name:42} {each.detail}" for each in members)]
    tally = Counter(check.status for check in checks)
    device = gpu.find_gpu()
    counts = {status: tally[status] for status in ("passed", "failed", "skipped")}
    name = None if isinstance(device, str) else str(device)
    summary = ", ".join(f"{count} {status}" for status, count in counts.items())
    lines.append(f"{summary}, on {name}" if name else f"{summary}; nothing ran on a GPU")
    show(
        args, {"gpu": name, **counts, "checks": [asdict(each) for each in checks]}, "\n".join(lines)
    )
    return int(counts["failed"] > 0)
