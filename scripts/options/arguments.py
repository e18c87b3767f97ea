"""Argument types and output shared by the subcommands."""

import argparse
import itertools
import json
import logging
import os
import re
import time
from collections.abc import Callable, Iterable
from typing import Any

from ...formats.text.arguments import positive_float, positive_int
from ...runtime.options import flag

log = logging.getLogger(__name__)


def comma_list(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")] if text else []


def pixel(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"\s*(\d{1,15})\s*,\s*(\d{1,15})\s*", text)):
        raise argparse.ArgumentTypeError(f"expected LINE,SAMPLE such as 120,48, got {text!r}")
    return int(found[1]), int(found[2])


def add_device(parser: argparse.ArgumentParser) -> None:
    text = "device that PyTorch runs on (default: auto, which is CUDA if there is a GPU)"
    parser.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto", help=text)


def add_new_checkpoint(parser: argparse.ArgumentParser) -> None:
    text = "new .pt or .safetensors file to write"
    parser.add_argument("-o", "--output", required=True, metavar="CHECKPOINT", help=text)


def add_trained_tile(parser: argparse.ArgumentParser) -> None:
    text = "tile size in pixels that the network was trained on (default: the checkpoint's, or 64)"
    parser.add_argument("--tile", metavar="N", type=positive_int, help=text)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_normalisation(parser: argparse.ArgumentParser, or_none: bool = False) -> None:
    group = parser.add_mutually_exclusive_group()
    group.add_argument(
        "--scale",
        metavar="N",
        type=positive_float,
        help="normalise the input by clipping it to 0..N and dividing by N",
    )
    group.add_argument(
        "--mean-std",
        metavar="FILE",
        help='normalise each band to z-scores, using a JSON file of the form {"mean": [...], '
        '"std": [...]}',
    )
    if or_none:
        text = "pass the input values to the network unchanged"
        group.add_argument(
            "--no-normalisation", "--no-normalization", action="store_true", help=text
        )


def add_fold_gates(add: Callable[..., object]) -> None:
    """Add --fold-gates through `add`, the `add_argument` of a parser or a group."""
    add(
        "--fold-gates",
        action=argparse.BooleanOptionalAction,
        help="replace the attention gates with a factor of 0.25, for a checkpoint from the "
        "Spectral-Spatial FPN paper's code, which does not save them",
    )


def keywords(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the named arguments as keywords for a call."""
    return {name: getattr(args, name) for name in names}


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of the named arguments that the command has and that are not None."""
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def warn_of_no_effect(name: str, why: str) -> None:
    log.warning("%s: %s, so it has no effect", flag(name), why)


def show(args: argparse.Namespace, result: dict[str, Any], text: str) -> None:
    """Print `result` as JSON if that was asked for, and `text` otherwise."""
    print(json.dumps(result, indent=2, allow_nan=False) if args.json else text)


def dated(output: str) -> str:
    """Replace {time} with the UTC time, and a count if that name is taken.

    A computer without a clock battery can boot at the same time twice.
    """
    if "{time}" not in output:
        return output
    stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    stamps = itertools.chain([stamp], (f"{stamp}-{count}" for count in itertools.count(2)))
    names = (output.replace("{time}", each) for each in stamps)
    return next(name for name in names if not os.path.lexists(name))
