"""The mask stage: from what the trunk kept and some cells' numbers, to those cells' masks."""

import itertools
from collections.abc import Sequence

import numpy as np
from onnx import TensorProto

from .....formats.model.grids import GRID_STRIDES, MASK_STRIDE
from .....models.detection.solo.head import LearntKernels, Solo
from ....graph.network import Network, Port
from ....graph.writer import GraphWriter


def mask_part(head: Solo, kept: Sequence[Port]) -> Network:
    """Build the stage from `regions` `[n, 1]` to probabilities `[n, H, W]` at `MASK_STRIDE`."""
    g = GraphWriter(Network.empty(*kept, Port("regions", "float32", ("cells", 1))))
    if isinstance(head.masks, LearntKernels):
        masks = _by_learnt_kernels(g, head.masks, kept, head.grids.starts)
    else:
        kernels = g("Gather", g("Squeeze", "kernels", [0]), _index(g, "regions"))
        masks = g("Sigmoid", _as_images(g, _products(g, kernels, "features"), "features"))
    g("Squeeze", masks, [0], output="masks")
    g.graph.outputs = [Port("masks", "float32", ("cells", "height4", "width4"))]
    return g.graph.pruned()


def _index(g: GraphWriter, numbers: str) -> str:
    return g("Cast", g("Reshape", numbers, [-1]), to=TensorProto.INT32)


def _products(g: GraphWriter, kernels: str, features: str) -> str:
    return g("MatMul", kernels, g("Flatten", features, axis=2))


def _as_images(g: GraphWriter, rows: str, features: str) -> str:
    """Reshape `[n, pixels]` to `[1, n, H, W]`."""
    size = g("Gather", g("Shape", features), [2, 3])
    return g("Reshape", rows, g("Concat", [1, -1], size, axis=0))


def _by_learnt_kernels(
    g: GraphWriter, masks: LearntKernels, kept: Sequence[Port], starts: Sequence[int]
) -> str:
    """Write SOLO's masks. A batch has a fixed shape and holds cells of any level, so each level
    draws all of it, and what it drew for another level's cell counts as 0.
    """

    def enlarged(x: str, factor: float) -> str:
        return g("Resize", x, "", [1.0, 1.0, factor, factor], mode="linear") if factor > 1 else x

    total = ""
    for stride, levels in itertools.groupby(range(len(kept)), GRID_STRIDES.__getitem__):
        terms, flags = [], []
        for level in levels:
            first, last = float(starts[level]), float(starts[level + 1] - 1)
            nearest = g("Clip", "regions", first, last)
            features = kept[level].name
            flags.append(g.as_float(g("Equal", nearest, "regions")))
            index = _index(g, g("Sub", nearest, first))
            weight, bias = (
                g("Gather", np.reshape(t.numpy(force=True), (len(t), -1)), index)
                for t in masks.kernels[level].parameters()
            )
            terms.append(g("Mul", g("Add", _products(g, weight, features), bias), flags[-1]))
        logits = enlarged(_as_images(g, g("Sum", *terms), features), 2.0)
        drawn = g("Mul", g("Sigmoid", logits), g("Reshape", g("Sum", *flags), [1, -1, 1, 1]))
        drawn = enlarged(drawn, stride / 2 / MASK_STRIDE)
        total = g("Add", total, drawn) if total else drawn
    return total
