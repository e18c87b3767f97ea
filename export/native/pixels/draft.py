"""A pixel plan in the making. A tensor is an array of plane numbers, so moving it costs nothing."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.model.pixel_plan import MAX_PLANES, PixelPlan, Step, Trees
from ..draft import NoKernelError
from .blocks import dense_blocks

Planes = NDArray[np.int32]
ZERO = 0
"""The plane of that constant, so that padding with zeros needs no rule of its own."""
_MAX_READS = 1 << 22  # The plan lists each one, so it would outgrow every cache.


class PixelDraft:
    """Each value has a plane of its own here. `finish` lets later values reuse them."""

    def __init__(self, bands: int, patch: tuple[int, int] = (1, 1)) -> None:
        self._bands, self._patch = bands, patch
        self._count, self._reads = 1, 0
        self._constants = {0.0: ZERO}
        self._steps: list[Step] = []
        self.inputs = self._new((math.prod(patch) * bands,))

    def _new(self, shape: tuple[int, ...]) -> Planes:
        first, self._count = self._count, self._count + math.prod(shape)
        if self._count > MAX_PLANES:
            raise NoKernelError(f"over {MAX_PLANES:,} values for each pixel")
        return np.arange(first, self._count, dtype=np.int32).reshape(shape)

    def constant(self, values: Any) -> Planes:
        distinct, places = np.unique(np.asarray(values, np.float32), return_inverse=True)
        for value in distinct.tolist():
            if value not in self._constants:
                self._constants[value] = int(self._new(()))
        if np.isnan(distinct).any():
            raise NoKernelError("a constant that is not a number")
        planes = np.array([self._constants[value] for value in distinct.tolist()], np.int32)
        return np.asarray(planes[places]).reshape(np.shape(values))

    def apply(self, operation: str, first: Planes | float, second: Planes | float = 0.0) -> Planes:
        """Add arithmetic, with NumPy's broadcasting. An operand that is a float is a constant."""
        operands = (self.constant(x) if isinstance(x, float) else x for x in (first, second))
        a, b = np.broadcast_arrays(*operands)
        results = self._new(a.shape)
        a, b, column = (each.reshape(-1, 1) for each in (a, b, results))
        self._steps.append(Step(operation, a, b, column))
        return results

    def fold(self, operation: str, values: Planes) -> Planes:
        """Combine the values along the last axis, pair by pair."""
        while (half := values.shape[-1] // 2) > 0:
            pairs = self.apply(operation, values[..., :half], values[..., half : 2 * half])
            values = np.concatenate([pairs, values[..., 2 * half :]], -1)
        return values[..., 0]

    def matrix(self, values: Planes, weights: NDArray[Any], bias: Any = 0.0) -> Planes:
        """Add `values @ weights.T + bias`, without the blocks of `weights` that are zero."""
        self._reads += values.size
        if self._reads > _MAX_READS:
            raise NoKernelError(f"windows over more than {_MAX_READS:,} values for each pixel")
        inputs = values.reshape(-1, values.shape[-1])
        sums = np.broadcast_to(self.constant(bias), (len(inputs), len(weights))).copy()
        for rows, columns, block in dense_blocks(np.asarray(weights, np.float32)):
            before = sums[:, rows].reshape(-1, len(block))
            results = self._new(before.shape)
            taken = inputs[:, columns].reshape(len(before), -1)
            self._steps.append(Step("matrix", taken, before, results, block))
            sums[:, rows] = results.reshape(-1, *rows.shape)
        return sums.reshape(*values.shape[:-1], -1)

    def trees(self, values: Planes, trees: Trees, leaves: NDArray[Any], base: Planes) -> Planes:
        results = self._new(base.shape)
        self._steps.append(Step("trees", values[None], base[None], results[None], leaves, trees))
        return results

    def finish(self, scores: Planes) -> PixelPlan:
        """Give each value a plane that nothing needs by then, the most recently used first."""
        last_read = np.full(self._count, -1)
        for index, step in enumerate(self._steps):
            for planes in step.first, step.second, step.results:
                last_read[planes] = index
        fixed = [*self.inputs.tolist(), *self._constants.values()]
        last_read[fixed] = last_read[scores] = len(self._steps)
        place = np.zeros(self._count, np.int32)
        place[fixed] = range(count := len(fixed))
        free: list[int] = []
        steps = []
        for index, step in enumerate(self._steps):
            lacking = max(step.results.size - len(free), 0)
            free[:0] = range(count, count := count + lacking)
            place[step.results.ravel()] = sorted(free[-step.results.size :])
            del free[-step.results.size :]
            names = "first", "second", "results"
            steps.append(replace(step, **{name: place[getattr(step, name)] for name in names}))
            touched = np.unique(np.concatenate([getattr(step, name).ravel() for name in names]))
            free += place[touched[last_read[touched] == index]].tolist()
        constants = np.array(list(self._constants), np.float32)
        return PixelPlan(self._bands, count, constants, tuple(steps), place[scores], self._patch)
