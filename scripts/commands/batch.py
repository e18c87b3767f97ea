"""Segment a campaign's flight lines on Dask, each into a RUN folder of its own.

A bad file does not stop the rest. Run the same command again to finish whatever is unfinished.
--threads applies to each flight line. By default the workers share the cores equally, and on a
cluster each has 1 thread.

Examples:
  swath batch model campaign/ -o results --maps
  swath batch model /data/*.hdr -o /data/results --scheduler tcp://HOST:8786
"""

import argparse
import os
import sys
from collections import Counter
from dataclasses import asdict

from ...formats.text.arguments import positive_int
from ...runtime.batch import run_batch
from ...runtime.batch.campaign import BatchOptions
from ..options.arguments import add_json, keywords, show
from ..options.groups import add_options, options_from


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a folder that swath export wrote")
    add(
        "inputs",
        metavar="CUBE|FOLDER",
        nargs="+",
        help="cubes to segment, or folders to search for cubes",
    )
    add(
        "-o",
        "--output",
        metavar="FOLDER",
        required=True,
        help="folder to write the RUN folders into",
    )
    add(
        "--maps",
        action="store_true",
        help="also write GeoTIFF and GeoJSON maps, using each cube's map info",
    )
    add(
        "--workers",
        metavar="N",
        type=positive_int,
        help="number of local worker processes (default: one per core)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="address of a Dask cluster to use instead; its workers must see the same files",
    )
    add_json(parser)
    add_options(parser, BatchOptions)


def main(args: argparse.Namespace) -> int:
    options = options_from(args, BatchOptions).values(BatchOptions)
    options |= keywords(args, "scheduler", "workers", "maps")
    outcomes = run_batch(args.model, args.inputs, args.output, **options)
    tally = Counter(outcome.status for outcome in outcomes)
    counts = {status: tally[status] for status in ("done", "skipped", "failed")}
    rows = [
        f"{each.status:8}{os.path.join(args.output, os.path.basename(each.run))}"
        + f" ({each.lines_in_other_light} lines in other light)" * bool(each.lines_in_other_light)
        for each in outcomes
    ]
    rows.append(", ".join(f"{count} {status}" for status, count in counts.items()))
    show(args, counts | {"flight_lines": list(map(asdict, outcomes))}, "\n".join(rows))
    for error in dict.fromkeys(each.error for each in outcomes if each.error):
        print(f"swath: error: {error}", file=sys.stderr)
    return int(counts["failed"] > 0)
