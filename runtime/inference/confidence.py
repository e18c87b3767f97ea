"""The least confidence that a pixel must have to keep its class."""

import math

from ...formats.errors import SwathError


def least_confidence(value: float | None) -> int:
    """`--min-confidence` as a byte. Below 1 it is a share of 255."""
    if value is not None and not 0 <= value <= 255:
        fix = "Give 1 to 255, as in confidence.img, or a share of that below 1."
        raise SwathError("--min-confidence", f"is {value:g}", fix)
    return math.ceil(value * 255 if value < 1 else value) if value else 0
