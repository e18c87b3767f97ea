"""Serve the web page of swath run --view for a running or finished run, until Ctrl-C.

Example:
  swath view run --listen 8701
"""

import argparse
import contextlib

from ...formats.run.scene import read_scene
from ...runtime.monitor.view import LISTEN, View


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a folder that swath run wrote")
    parser.add_argument(
        "--listen",
        metavar="[HOST:]PORT",
        default=LISTEN,
        help="address to serve the page on (default: %(default)s)",
    )


def main(args: argparse.Namespace) -> None:
    read_scene(args.run)
    with View(args.run, args.listen) as view, contextlib.suppress(KeyboardInterrupt):
        view.wait()
