"""COCO's run-length masks: runs down the columns, zeros first, packed five bits to a character."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Runs = NDArray[np.int64]
_MAX_DIGITS = 12  # 60 bits


def runs_of(mask: Mask, top: int = 0, left: int = 0, size: tuple[int, int] | None = None) -> Runs:
    """Return the runs of an image of `size` that is blank but for `mask`, without making it."""
    lines, samples = size or mask.shape
    framed = np.zeros((mask.shape[1], mask.shape[0] + 2), bool)
    framed[:, 1:-1] = mask.T
    places = (framed[:, 1:] != framed[:, :-1]).ravel().nonzero()[0].astype(np.int64)
    pitch = len(mask) + 1
    edges = places + places // pitch * (lines - pitch) + (left * lines + top)
    # A run that ends a column and one that starts the next are the same run.
    if len(twice := (edges[1:] == edges[:-1]).nonzero()[0]):
        edges = np.delete(edges, np.concatenate([twice, twice + 1]))
    bounds = np.concatenate([[0], edges, [lines * samples]])
    runs: Runs = bounds[1:] - bounds[:-1]
    return runs[:-1] if len(runs) > 1 and runs[-1] == 0 else runs


def mask_of(runs: Runs, lines: int, samples: int) -> tuple[Mask, int, int]:
    """Return the smallest patch that holds the mask, and its top and left."""
    if (runs < 0).any() or runs.sum() != lines * samples:
        raise ValueError(f"its runs do not add up to {lines} x {samples} pixels")
    ends = runs.cumsum()
    filled = (np.arange(len(runs)) % 2 == 1) & (runs > 0)
    if not filled.any():
        return np.zeros((0, 0), bool), 0, 0
    first_column, first_row = np.divmod((ends - runs)[filled], lines)
    last_column, last_row = np.divmod(ends[filled] - 1, lines)
    wraps = (first_column != last_column).any()
    top, bottom = (0, lines) if wraps else (int(first_row.min()), int(last_row.max()) + 1)
    left = int(first_column[0])
    height = bottom - top
    steps = np.zeros((int(last_column[-1]) + 1 - left) * height + 1, np.int8)
    steps[(first_column - left) * height + first_row - top] += 1
    steps[(last_column - left) * height + last_row - top + 1] -= 1
    return steps[:-1].cumsum(dtype=np.int8).astype(bool).reshape(-1, height).T, top, left


def pack(runs: Runs) -> str:
    values = runs.copy()
    values[3:] -= runs[1:-2]
    longest = int(np.abs(values).max(initial=0)).bit_length() // 5 + 1
    shifted = values[:, None] >> np.arange(0, 5 * longest + 1, 5)
    digits, rest = shifted[:, :-1] & 31, shifted[:, 1:]
    more = np.logical_and.accumulate(rest != -(digits >> 4), axis=1)
    used = np.concatenate([np.ones((len(values), 1), bool), more[:, :-1]], axis=1)
    return bytes((digits + 32 * more + 48)[used].astype(np.uint8)).decode("ascii")


def unpack(counts: Any) -> Runs:
    """Read runs from the packed text, or from the plain list that crowd regions use."""
    if not isinstance(counts, str):
        return np.array(counts, np.int64).reshape(-1)
    codes = np.frombuffer(counts.encode("ascii"), np.uint8).astype(np.int64) - 48
    last = np.flatnonzero(codes < 32)
    lengths = np.diff(last, prepend=-1)
    if ((codes < 0) | (codes > 63)).any() or lengths.sum() != len(codes):
        raise ValueError("its counts are not COCO's packed runs")
    if len(codes) == 0 or lengths.max() > _MAX_DIGITS:
        raise ValueError("its counts are empty or too large")
    first = last + 1 - lengths
    places = np.arange(len(codes)) - np.repeat(first, lengths)
    runs: Runs = np.add.reduceat((codes & 31) << 5 * places, first)
    runs -= (codes[last] >> 4) << 5 * lengths
    runs[1::2], runs[2::2] = runs[1::2].cumsum(), runs[2::2].cumsum()
    return runs
