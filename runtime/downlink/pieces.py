"""The class map in pieces that each fill one datagram, as fine as the budget allows."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .datagram import BadDatagramError, DatagramHeader, deflate, inflate

Rows = NDArray[np.uint8]
Step = tuple[int, int]
"""The lines and samples for which one pixel stands."""

STEPS = ((1, 1), (2, 1), (2, 2), (3, 2), *((n, n) for n in (3, 4, 6, 8, 12, 16, 32, 64, 128, 255)))
MAX_PIXELS = 1 << 20  # that one piece may cover
MAX_LINES = 1 << 12
_PLACE = struct.Struct("!IHIIBB")
_FULL = 0.9  # of a datagram; a block compresses a little worse in parts


@dataclass(frozen=True)
class MapPiece:
    first: int
    left: int
    step: Step
    rows: Rows
    """At full size."""


def encode_map(
    read: Callable[[range], Rows],
    lines: range,
    samples: int,
    room: int,
    overhead: int,
    budget: float,
) -> tuple[list[bytes], bool]:
    """Encode `lines` at the finest step that fits `budget` bytes, or else at the coarsest.

    Return bodies of at most `room` bytes, and whether they fit. Each body costs `overhead` bytes
    beyond its own.
    """
    height = min(MAX_PIXELS // samples, MAX_LINES)
    slabs = [lines[top : top + height] for top in range(0, len(lines), height)]
    for step in STEPS:
        bodies, spent = [], 0
        for body in (b for slab in slabs for b in _bodies(read(slab), slab.start, 0, step, room)):
            bodies.append(body)
            spent += len(body) + overhead
            if spent > budget and step != STEPS[-1]:
                break
        else:
            break
    return bodies, spent <= budget


def _bodies(rows: Rows, first: int, left: int, step: Step, room: int) -> Iterator[bytes]:
    """Yield bodies of whole lines where those fit, so that a loss leaves other lines intact."""
    down, across = (_middles(size, each) for size, each in zip(rows.shape, step, strict=True))
    cells = rows[down][:, across]
    body = _PLACE.pack(first, len(rows), left, rows.shape[1], *step) + deflate(cells.tobytes())
    if len(body) <= room:
        yield body
        return
    axis = 0 if len(cells) > 1 else 1
    parts = min(int(len(body) / (room * _FULL)) + 1, cells.shape[axis])
    edges = [cells.shape[axis] * k // parts * step[axis] for k in range(parts + 1)]
    for start, stop in itertools.pairwise(edges):
        if axis == 0:
            yield from _bodies(rows[start:stop], first + start, left, step, room)
        else:
            yield from _bodies(rows[:, start:stop], first, left + start, step, room)


def _middles(size: int, step: int) -> NDArray[np.intp]:
    return np.minimum(np.arange(0, size, step) + (step - 1) // 2, size - 1)


def parse_piece(header: DatagramHeader, body: bytes) -> MapPiece:
    """Decode a piece of the map. Every size is checked before anything is allocated."""
    if len(body) <= _PLACE.size:
        raise BadDatagramError("malformed")
    first, lines, left, samples, down, across = _PLACE.unpack_from(body)
    inside = 0 < lines <= MAX_LINES and 0 < samples <= header.samples - left
    if not (inside and lines * samples <= MAX_PIXELS and (down, across) in STEPS):
        raise BadDatagramError("malformed")
    height, width = -(-lines // down), -(-samples // across)
    cells = np.frombuffer(inflate(body[_PLACE.size :], height * width), np.uint8)
    if len(cells) != height * width or cells.max() > header.classes:
        raise BadDatagramError("malformed")
    rows = cells.reshape(height, width)[np.arange(lines) // down][:, np.arange(samples) // across]
    return MapPiece(first, left, (down, across), np.ascontiguousarray(rows))
