"""Argument types and output shared by the subcommands."""

import argparse
import json
from collections.abc import Callable
from typing import Any

from ...formats.text.arguments import positive_float


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_normalisation(parser: argparse.ArgumentParser, or_none: bool = False) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--scale", metavar="N", type=positive_float, help="clip input to 0..N, then divide by N"
    )
    group.add_argument(
        "--mean-std", metavar="FILE", help='per-band z-scores, as {"mean": [...], "std": [...]}'
    )
    if or_none:
        text = "the network takes the values as they are"
        group.add_argument(
            "--no-normalisation", "--no-normalization", action="store_true", help=text
        )


def add_fold_gates(add: Callable[..., object]) -> None:
    """`add` is the `add_argument` of a group."""
    text = "for a checkpoint of the Spectral-Spatial FPN's code: 0.25 in place of its unsaved gates"
    add("--fold-gates", action=argparse.BooleanOptionalAction, help=text)


def show(args: argparse.Namespace, result: dict[str, Any], text: str) -> None:
    """Print `result` as JSON if that was asked for, and `text` otherwise."""
    print(json.dumps(result, indent=2, allow_nan=False) if args.json else text)
