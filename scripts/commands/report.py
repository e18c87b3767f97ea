"""Write a summary of a RUN folder as one self-contained HTML file.

Example:
  swath report run -o flight-7.html
"""

import argparse

from ...runtime.monitor import write_summary
from ..options.arguments import add_json, show


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a folder that swath run wrote")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="new HTML file to write (default: RUN/report.html)"
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    path = str(write_summary(args.run, args.output))
    show(args, {"report": path}, f"wrote {path}")
