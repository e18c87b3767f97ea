"""Checks of numeric settings. An error names the setting's flag, and None always passes."""

import math

from ..formats.errors import SwathError


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check_range(name: str, value: int | None, minimum: int, maximum: int | None = None) -> None:
    """Raise SwathError unless `value` lies within the limits, and fits in 64 bits."""
    if value is not None and not minimum <= value <= (maximum or 2**63 - 1):
        fix = f"Give {minimum} to {maximum}." if maximum else f"Give {minimum} or more."
        raise SwathError(flag_of(name), f"is {value}", fix)


def check_positive(name: str, value: float | None) -> None:
    """Raise SwathError unless `value` is finite and above 0."""
    if value is not None and not 0 < value < math.inf:
        raise SwathError(flag_of(name), f"is {value}", "Give a number above 0.")
