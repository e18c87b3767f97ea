"""Describe a cube, a MODEL folder or a RUN folder.

Example:
  swath info flight.hdr --pixel 120,800 --json
"""

import argparse
from collections.abc import Iterator
from typing import Any

from ...formats.description import describe
from ...formats.text.printable import printable
from ..options.arguments import add_json, pixel, show

_JSON_ONLY = ("checksums", "calibrated_range", "input_scale", "input_zero_point")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", metavar="CUBE|MODEL|RUN", help="file or folder to describe")
    parser.add_argument(
        "--pixel",
        metavar="LINE,SAMPLE",
        type=pixel,
        help="also print this pixel's stored values or class; LINE and SAMPLE count from 0",
    )
    add_json(parser)


def main(args: argparse.Namespace) -> None:
    facts = describe(args.path, args.pixel)
    show(args, facts, "\n".join(_rows(facts)))


def _rows(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    for key, value in facts.items():
        title = indent + _text(key).replace("_", " ")
        absent = value in (None, [], {}) or (key, value) == ("masked", False)
        if key in _JSON_ONLY or (absent and key != "wavelengths_nm"):
            continue
        if isinstance(value, dict):
            yield title
            yield from _rows(value, indent + "  ")
        elif isinstance(value, list) and isinstance(value[0], dict):
            yield title
            yield from (f"{indent}  {_text(item)}" for item in value)
        else:
            yield f"{title:<22} {_text(value, whole=key in ('spectrum', 'classes', 'bad_bands'))}"


def _text(value: Any, whole: bool = False) -> str:
    if isinstance(value, dict):
        shown = (key for key in value if key not in _JSON_ONLY)
        return ", ".join(f"{_text(key)} {_text(value[key])}" for key in shown)
    if isinstance(value, list):
        if len(value) > 8 and not whole:
            return f"{_text(value[:3])} ... {_text(value[-1])} ({len(value)} values)"
        return ", ".join("nan" if item is None else _text(item) for item in value)
    if isinstance(value, float):
        return f"{value:.7g}"
    return "unknown" if value is None else printable(str(value), instead="")
