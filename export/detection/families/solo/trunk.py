"""The trunk: the traced pyramid, then the layers of `models/detection/solo/head.py`.

Those read the image's size, which tracing would fix, so they are written node by node.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from .....formats.model.detector import STRIDES
from .....formats.model.grids import GRID_STRIDES
from .....models.detection.network import DetectorNetwork
from .....models.detection.solo.head import PredictedKernels, Solo, SoloLayer
from ....graph.network import Network, Node, Port
from ....graph.writer import GraphWriter
from ...tracing import trace_trunk

PLACES = "places"
"""In the name of a convolution of the pixels' x and y."""
_CORNERS = np.array([[[[-1, 1], [-1, 1]], [[-1, -1], [1, 1]]]], np.float32)


def trunk_part(network: DetectorNetwork) -> Network:
    """Build the trunk, from a padded NCHW image of any size to `Grids.tensors` and `logits`.

    A free axis is named for its stride.
    """
    head = network.head
    names = [f"pyramid{level}" for level in range(len(STRIDES))]
    assert isinstance(head, Solo)
    g = _SoloWriter(trace_trunk(network.pyramid, network, names), network)
    pyramid, sides = [port.name for port in g.graph.outputs], head.grids.sides
    levels = [g("AveragePool", pyramid[0], kernel_shape=[2, 2], strides=[2, 2]), *pyramid[1:4]]
    levels.append(g("Resize", pyramid[4], "", "", g("Shape", pyramid[3]), mode="linear"))
    grids = [g.on_grid(x, network.design.channels, n) for x, n in zip(levels, sides, strict=True)]
    logits = g.by_cell(g.conv(g.tower(grid, head.class_tower), head.class_logits) for grid in grids)
    masks, cells = head.masks, head.grids.starts[-1]
    outputs: list[tuple[str, tuple[int | str, ...]]] = []
    if isinstance(masks, PredictedKernels):
        places = (g.on_grid(g.places(x), 2, n) for x, n in zip(levels, sides, strict=True))
        hidden = (g.tower(x, masks.tower, at) for x, at in zip(grids, places, strict=True))
        kernels = g.by_cell(g.conv(x, masks.kernels) for x in hidden)
        length = masks.kernels.out_channels
        outputs.append((_merged(g, pyramid, masks), (1, length, "height4", "width4")))
        outputs.append((kernels, (1, cells, length)))
    else:
        width = head.class_logits.in_channels
        for x, stride in zip(levels, GRID_STRIDES, strict=True):
            shape = 1, width, f"height{stride}", f"width{stride}"
            outputs.append((g.tower(x, masks.tower, g.places(x)), shape))
    outputs.append((logits, (1, cells, network.classes)))
    ports = zip((*head.grids.tensors, "logits"), outputs, strict=True)
    g.graph.outputs = [
        Port(g("Identity", tensor, output=name), "float32", shape)
        for name, (tensor, shape) in ports
    ]
    return g.graph.pruned()


def _merged(g: "_SoloWriter", pyramid: Sequence[str], masks: PredictedKernels) -> str:
    total = ""
    for level, path in enumerate(masks.paths):
        x = pyramid[level]
        for k, layer in enumerate(path.children()):
            x = g.layer(x, layer, g.places(x) if (level, k) == (3, 0) else "")
            x = g("Resize", x, "", [1.0, 1.0, 2.0, 2.0], mode="linear") if level else x
        total = g("Add", total, x) if total else x
    return g.layer(total, masks.features)


class _SoloWriter(GraphWriter):
    def __init__(self, pyramid: Network, network: DetectorNetwork) -> None:
        super().__init__(pyramid.extended())
        self._names = {module: name for name, module in network.named_modules()}

    def _shared(self, name: str, tensor: torch.Tensor) -> str:
        """Add a constant once, so that a tower serves five levels with one copy of its weights."""
        if name not in self.graph.constants:
            self.graph.constants[name] = tensor.numpy(force=True).copy()
        return name

    def _convolved(self, x: str, name: str, weight: torch.Tensor, *bias: str) -> str:
        size = weight.shape[2]
        output = self.graph.fresh(name)
        attrs = {"kernel_shape": [size] * 2, "strides": [1, 1], "pads": [size // 2] * 4}
        inputs = x, self._shared(f"{name}.weight", weight), *bias
        self.graph.nodes.append(Node("Conv", inputs, (output,), attrs, output))
        return output

    def conv(self, x: str, layer: nn.Conv2d, places: str = "") -> str:
        """Add a convolution. `places`, its last two input channels, get one of their own, so that
        they share no INT8 scale with the features and leave those a round number."""
        name, weight = self._names[layer], layer.weight
        bias = [] if layer.bias is None else [self._shared(f"{name}.bias", layer.bias)]
        y = self._convolved(x, name, weight[:, :-2] if places else weight, *bias)
        if places:
            y = self("Add", y, self._convolved(places, f"{name}.{PLACES}", weight[:, -2:]))
        return y

    def layer(self, x: str, layer: Any, places: str = "") -> str:
        """Add a convolution, group norm and ReLU. Opset 17 normalises a group as an instance."""
        assert isinstance(layer, SoloLayer)
        x = self.conv(x, layer.conv, places)
        norm = layer.gn
        name = self._names[layer.gn]
        ones = np.ones(norm.num_groups, np.float32)
        groups = self("Reshape", x, [1, norm.num_groups, -1])
        groups = self("InstanceNormalization", groups, ones, 0 * ones, epsilon=norm.eps)
        gain, shift = (
            self._shared(f"{name}.{k}", t[:, None, None]) for k, t in norm.named_parameters()
        )
        x = self("Mul", self("Reshape", groups, self("Shape", x)), gain)
        return self("Relu", self("Add", x, shift))

    def tower(self, x: str, tower: nn.Module, places: str = "") -> str:
        for k, layer in enumerate(tower.children()):
            x = self.layer(x, layer, "" if k else places)
        return x

    def places(self, x: str) -> str:
        size = self("Concat", [1, 2], self("Gather", self("Shape", x), [2, 3]), axis=0)
        how = {"mode": "linear", "coordinate_transformation_mode": "align_corners"}
        return self("Resize", _CORNERS, "", "", size, **how)

    def on_grid(self, x: str, channels: int, side: int) -> str:
        return self("Resize", x, "", "", [1, channels, side, side], mode="linear")

    def by_cell(self, grids: Iterable[str]) -> str:
        rows = self("Concat", *(self("Reshape", grid, [0, 0, -1]) for grid in grids), axis=2)
        return self("Transpose", rows, perm=[0, 2, 1])
