"""Small steps for recognising a subgraph from its last node backwards."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .network import Network, Node
from .operators import conv_parameters, has_float_weights


class MismatchError(Exception):
    """The subgraph is not the one looked for."""


def expect(condition: object) -> None:
    if not condition:
        raise MismatchError


class Matcher:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._producers = network.producers()

    def maybe(self, name: str, *ops: str) -> Node | None:
        """Return the node that makes a tensor, if it is one of `ops`."""
        node = self._producers.get(name)
        return node if node and node.op in ops and not node.domain else None

    def node(self, name: str, *ops: str) -> Node:
        if node := self.maybe(name, *ops):
            return node
        raise MismatchError

    def constant(self, name: str) -> NDArray[Any]:
        expect(name in self.network.constants)
        return self.network.constants[name]

    def scalar(self, name: str) -> float:
        expect(self.constant(name).size == 1)
        return float(self.constant(name).item())

    def terms(self, name: str) -> list[str]:
        """Return what a tensor is the sum of, however the sum is bracketed."""
        total = self.maybe(name, "Add", "Sum")
        return [term for each in total.inputs for term in self.terms(each)] if total else [name]

    def factors(self, product: Node, *ops: str) -> tuple[str, Node]:
        """Split a product into any tensor and the node of `ops` that makes the other factor."""
        expect(product.op == "Mul")
        for plain, special in (product.inputs, product.inputs[::-1]):
            if node := self.maybe(special, *ops):
                return plain, node
        raise MismatchError

    def variance(self, name: str) -> tuple[str, str]:
        """Return x and its mean, for a tensor that is `mean((x - mean(x))²)` over the image."""
        square = self.node(self.node(name, "GlobalAveragePool").inputs[0], "Mul", "Pow")
        base, other = square.inputs
        expect(other == base if square.op == "Mul" else self.scalar(other) == 2)
        values, mean = self.node(base, "Sub").inputs
        pooled = self.node(mean, "GlobalAveragePool").inputs[0]
        # A quantised network dequantises a tensor once for each reader.
        first, second = (self.maybe(each, "DequantizeLinear") for each in (values, pooled))
        expect(values == pooled or (first and second and first.inputs == second.inputs))
        return values, mean

    def conv(self, name: str) -> tuple[str, NDArray[Any], NDArray[Any]]:
        """Return the input, weight and bias of a plain, square convolution that keeps the size."""
        node = self.node(name, "Conv")
        expect(has_float_weights(node, self.network))
        weight, bias = conv_parameters(node, self.network)
        size, attrs = weight.shape[2], node.attrs
        expect(size == weight.shape[3] and size % 2 and attrs.get("group", 1) == 1)
        expect(list(attrs.get("pads", [0] * 4)) == [size // 2] * 4)
        expect(np.all(np.equal([*attrs.get("strides", []), *attrs.get("dilations", [])], 1)))
        return node.inputs[0], weight, bias

    def dense(self, name: str) -> tuple[str, NDArray[Any], NDArray[Any]]:
        """Match a 1 x 1 convolution as `conv` does, and give its weight as a matrix."""
        source, weight, bias = self.conv(name)
        expect(weight.shape[2] == 1)
        return source, weight[:, :, 0, 0], bias
