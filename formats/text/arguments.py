"""Turns the words of a command line or a config file into values."""

import argparse
import math
import re
from contextlib import suppress


def positive_int(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, got {text!r}")
    return int(text)


def positive_float(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text)) < math.inf:
            return value
    raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")


def span(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,10}):(\d{1,10})", text.strip())):
        raise argparse.ArgumentTypeError(f"expected START:STOP, such as 120:140, got {text!r}")
    return int(match[1]), int(match[2])


def number(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise argparse.ArgumentTypeError(f"expected a number, got {text!r}")


def three_numbers(text: str) -> tuple[float, ...]:
    if text.count(",") != 2:
        raise argparse.ArgumentTypeError(f"expected three numbers such as 0.2,-0.1,0, got {text!r}")
    return tuple(map(number, text.split(",")))


def number_or_none(text: str) -> float:
    try:
        return math.nan if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or none, got {text!r}") from None
