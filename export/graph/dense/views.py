"""A tensor of any shape, as the places of its elements in an NCHW image."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[Any]
ZERO = -1
"""The channel of an element that is padding."""


class NoDenseFormError(Exception):
    """Why a node cannot be computed once for each pixel."""


@dataclass(frozen=True, eq=False)
class IndexView:
    """A tensor's places. The index arrays broadcast to `shape`, with length 1 where constant."""

    image: str
    shape: tuple[int, ...]
    channel: Indices
    line: Indices
    sample: Indices

    @staticmethod
    def whole(image: str, shape: tuple[int, ...]) -> IndexView:
        """View an image of shape `[1, channels, lines, samples]` as it stands."""
        return IndexView(image, shape, *(counting(shape[axis], axis, 4) for axis in (1, 2, 3)))

    @property
    def places(self) -> tuple[Indices, Indices, Indices]:
        return self.channel, self.line, self.sample

    def moved(self, move: Callable[[Indices], Indices]) -> IndexView:
        """Return the view after a NumPy function that rearranges elements."""
        full = [move(np.broadcast_to(each, self.shape)) for each in self.places]
        return IndexView(self.image, full[0].shape, *map(compact, full))

    def reshaped(self, shape: tuple[int, ...]) -> IndexView:
        return self.moved(lambda places: places.reshape(shape))

    def is_spatial(self, axis: int) -> bool:
        return bool(self.line.shape[axis] > 1 or self.sample.shape[axis] > 1)

    def padded(self, margins: list[tuple[int, int]]) -> IndexView:
        """Return the view with zeros before and after, along axes that stay within a pixel."""
        if not np.any(margins):
            return self
        if any(any(margin) and self.is_spatial(axis) for axis, margin in enumerate(margins)):
            raise NoDenseFormError("pads inside its patch")
        channel = np.pad(np.broadcast_to(self.channel, self.shape), margins, constant_values=ZERO)
        return replace(self, shape=channel.shape, channel=compact(channel))


def counting(count: int, axis: int, rank: int) -> Indices:
    """Return 0, 1, 2, ... along one axis."""
    return np.arange(count, dtype=np.int32).reshape([-1 if k == axis else 1 for k in range(rank)])


def compact(values: NDArray[Any]) -> NDArray[Any]:
    """Shrink an array to length 1 along each axis on which it is constant."""
    values = values[tuple(slice(None if step else 1) for step in values.strides)]
    for axis in range(values.ndim):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return np.asarray(values)
