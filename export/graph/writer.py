"""Writes a graph node by node, with plain numbers for its constants."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto

from .network import Network, Node
from .operators import END


@dataclass(eq=False)
class GraphWriter:
    """Adds nodes to `graph`. Each step goes from tensors' names to a tensor's name."""

    graph: Network

    def __call__(self, op: str, *inputs: Any, **attrs: Any) -> str:
        """Add a node. Numbers among its inputs become int64 or float32 constants."""
        values = (np.float32(x) if np.asarray(x).dtype.kind == "f" else x for x in inputs)
        names = (x if isinstance(x, str) else self.graph.constant(x) for x in values)
        return self.graph.add(op, *names, **attrs)

    def top_k(self, x: str, count: str | list[int]) -> tuple[str, str]:
        """Add a TopK along the last axis, and return its values and their indices."""
        outputs = self.graph.fresh("best"), self.graph.fresh("index")
        count = count if isinstance(count, str) else self.graph.constant(count, np.int64)
        self.graph.nodes.append(Node("TopK", (x, count), outputs, name=outputs[0]))
        return outputs

    def cut(self, x: str, start: int, stop: int = END, axis: int = -1) -> str:
        return self("Slice", x, [start], [stop], [axis])

    def as_float(self, x: str) -> str:
        return self("Cast", x, to=TensorProto.FLOAT)

    def where(self, condition: str) -> str:
        return self("Squeeze", self("NonZero", condition), [0])

    def sides(self, boxes: str) -> str:
        return self("Sub", self.cut(boxes, 2), self.cut(boxes, 0, 2))
