"""A range of a cube's lines and samples, such as a paper's test region."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import SwathError

Span = tuple[int, int]
"""The first, counted from 0, and the one to stop before."""


@dataclass(frozen=True)
class Region:
    lines: Span
    samples: Span
    whole: tuple[int, int]
    """The cube's own lines and samples."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.lines[1] - self.lines[0], self.samples[1] - self.samples[0]

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(*self.lines), slice(*self.samples)

    def __str__(self) -> str:
        return "lines {}:{} and samples {}:{}".format(*self.lines, *self.samples)

    @staticmethod
    def from_json(data: Mapping[str, Any]) -> Region:
        lines, samples, whole = (
            (int(data[key][0]), int(data[key][1])) for key in ("lines", "samples", "whole")
        )
        return Region(lines, samples, whole)


def region_in(
    subject: object, whole: tuple[int, int], lines: Span | None, samples: Span | None
) -> Region:
    """Return a region, taking None for all. Raise SwathError if `subject` does not hold it."""
    region = Region(lines or (0, whole[0]), samples or (0, whole[1]), whole)
    for axis, size in zip(("lines", "samples"), whole, strict=True):
        start, stop = getattr(region, axis)
        if not 0 <= start < stop <= size:
            cause = f"has {size} {axis}, so {start}:{stop} is empty or outside it"
            raise SwathError(subject, cause, "Give START:STOP, counted from 0, STOP left out.")
    return region
