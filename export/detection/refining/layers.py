"""PyTorch's layers as nodes. The costly ones become convolutions, which the quantiser knows."""

from typing import Any

import numpy as np
from torch import Tensor, nn

from ....formats.normalisation import Floats
from ...graph.folds import fold_into_convolutions, hoist_relus, split_transposed
from ...graph.network import TO_NCHW, TO_NHWC, Network, Port
from ...graph.writer import GraphWriter


def values(tensor: Tensor) -> Floats:
    return tensor.numpy(force=True).astype(np.float32)


class StageWriter(GraphWriter):
    """Writes a stage that takes `features`, channels last, and `regions` of `width` columns."""

    def __init__(self, features: Port, width: int) -> None:
        super().__init__(Network.empty(features, Port("regions", "float32", ("boxes", width))))

    def conv(self, x: str, layer: Any) -> str:
        """Add a convolution. A dense layer or a 1-D convolution is taken as 1 x 1."""
        weight = values(layer.weight)
        attrs = {"strides": [1, 1], "pads": [0] * 4}
        if weight.ndim == 4:
            attrs = {"strides": list(layer.stride), "pads": list(layer.padding) * 2}
        else:
            weight = weight.reshape(*weight.shape[:2], 1, 1)
        bias = [] if layer.bias is None else [values(layer.bias)]
        op = "ConvTranspose" if isinstance(layer, nn.ConvTranspose2d) else "Conv"
        return self(op, x, weight, *bias, kernel_shape=list(weight.shape[2:]), **attrs)

    def perceptron(self, rows: str, *layers: Any) -> str:
        """Add dense layers with ReLUs between, over `[n, ...]` laid out as one line of pixels."""
        x = self("Reshape", rows, [1, 1, -1, layers[0].in_features])
        x = self.conv(self("Transpose", x, perm=TO_NCHW), layers[0])
        for layer in layers[1:]:
            x = self.conv(self("Relu", x), layer)
        return self("Flatten", self("Transpose", x, perm=TO_NHWC), axis=3)

    def rows(self, x: str, *layers: Any) -> str:
        """Add layers over the last axis that are too small to gain from INT8."""
        for layer in layers:
            if isinstance(layer, nn.Linear):
                x = self("MatMul", x, np.ascontiguousarray(values(layer.weight).T))
                x = x if layer.bias is None else self("Add", x, values(layer.bias))
            elif isinstance(layer, nn.LayerNorm):
                gain, shift = values(layer.weight), values(layer.bias)
                x = self("LayerNormalization", x, gain, shift, axis=-1, epsilon=layer.eps)
            else:
                assert isinstance(layer, nn.ReLU)
                x = self("Relu", x)
        return x

    def own_class(self, classes: int) -> str:
        """Write a mask `[n, classes, 1, 1]`: 1 for each region's label and 0 for the rest."""
        same = self("Equal", self.cut("regions", 5, 6), np.arange(classes, dtype=np.float32))
        return self("Unsqueeze", self.as_float(same), [2, 3])

    def finished(self, **outputs: tuple[str, tuple[int, ...]]) -> Network:
        """Return the stage. Each keyword names an output: its tensor, and its shape for one box."""
        for name, (tensor, shape) in outputs.items():
            self("Identity", tensor, output=name)
            self.graph.outputs.append(Port(name, "float32", ("boxes", *shape)))
        network = self.graph.pruned()
        for fold in fold_into_convolutions, split_transposed, hoist_relus:
            network = fold(network).pruned()
        return network
