"""SOLO's grids, and the rules that turn their cells into objects, as a MODEL stores them."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

MASK_STRIDE = 4
"""A mask covers the whole padded image, with a value for each square of this side."""
GRID_STRIDES = (8, 8, 16, 32, 32)
"""Of the five levels, once the finest is halved and the coarsest is doubled."""
_MAX_SIDE = 256


@dataclass(frozen=True)
class Grids:
    """Each level is cut into a square grid, whatever the image's size. A cell stands for the object
    whose centre it holds. Cells are numbered row by row, from the finest level on.

    The defaults are MMDetection's.
    """

    sides: tuple[int, ...] = (40, 36, 24, 16, 12)
    predicted_kernels: bool = False
    """SOLOv2 predicts the kernel that draws a cell's mask. SOLO has learnt one for each cell."""
    least_areas: tuple[float, ...] = GRID_STRIDES
    """For each level: a mask must have more values over the threshold than this."""
    min_class_score: float = 0.1
    candidates: int = 500
    """The maximum number that go into Matrix NMS."""
    decay: str = "gaussian"
    """How a score falls with the mask's IoU with a better one; or `linear`."""
    sigma: float = 2.0

    def __post_init__(self) -> None:
        if not len(self.sides) == len(self.least_areas) == len(GRID_STRIDES):
            raise ValueError(f"the grids do not describe {len(GRID_STRIDES)} levels")
        if not all(isinstance(side, int) and 0 < side <= _MAX_SIDE for side in self.sides):
            raise ValueError(f"a grid's side is not a whole number from 1 to {_MAX_SIDE}")
        if not isinstance(self.candidates, int) or not 0 < self.candidates <= 1 << 20:
            raise ValueError(f"the number of candidates is {self.candidates!r}")
        numbers = *self.least_areas, self.sigma, self.min_class_score, 1 - self.min_class_score
        if not all(0 <= number < math.inf for number in numbers):
            raise ValueError("a minimum area, the class threshold or sigma is out of range")
        if self.decay not in ("gaussian", "linear"):
            raise ValueError(f"the decay is {self.decay!r}, not gaussian or linear")

    @property
    def tensors(self) -> tuple[str, ...]:
        """What the trunk keeps for the mask stage."""
        if self.predicted_kernels:
            return "features", "kernels"
        return tuple(f"features{level}" for level in range(len(self.sides)))

    @property
    def starts(self) -> list[int]:
        """The number of each level's first cell, and last the count of all cells."""
        return [0, *itertools.accumulate(side**2 for side in self.sides)]

    @cached_property
    def levels(self) -> NDArray[np.int64]:
        """The level of each cell."""
        return np.repeat(np.arange(len(self.sides), dtype=np.int64), np.square(self.sides))

    @cached_property
    def rivals(self) -> NDArray[np.int64]:
        """`[cells, 3]`: those to the left, above, and above left, which a candidate must equal or
        beat. At a grid's edge a cell stands in for those that are missing."""
        tables = []
        for start, side in zip(self.starts, self.sides, strict=False):
            own = np.pad(start + np.arange(side**2).reshape(side, side), (1, 0), "edge")
            tables.append(np.stack([own[1:, :-1], own[:-1, 1:], own[:-1, :-1]], 2).reshape(-1, 3))
        return np.concatenate(tables).astype(np.int64)
