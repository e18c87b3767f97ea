"""Writes a graph node by node, for steps that tracing would fix to one size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from onnx import TensorProto

from ..graph.network import Network, Port


class GraphWriter:
    """Each step goes from tensors' names to a tensor's name."""

    def __init__(self, inputs: Sequence[Port]) -> None:
        self.graph = Network([], {}, list(inputs), []).blank()

    def __call__(self, op: str, *inputs: Any, **attrs: Any) -> str:
        """Add a node. Numbers among its inputs become int64 or float32 constants."""
        values = (np.float32(x) if np.asarray(x).dtype.kind == "f" else x for x in inputs)
        names = (x if isinstance(x, str) else self.graph.constant(x) for x in values)
        return self.graph.add(op, *names, **attrs)

    def cut(self, x: str, start: int, stop: int = 2**31 - 1, axis: int = -1) -> str:
        return self("Slice", x, [start], [stop], [axis])

    def as_float(self, x: str) -> str:
        return self("Cast", x, to=TensorProto.FLOAT)

    def where(self, condition: str) -> str:
        return self("Squeeze", self("NonZero", condition), [0])

    def sides(self, boxes: str) -> str:
        return self("Sub", self.cut(boxes, 2), self.cut(boxes, 0, 2))
