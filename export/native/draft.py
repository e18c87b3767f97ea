"""A native plan in the making, to which each operator's rule adds layers."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.native_plan import MAX_INPUTS, Layer, NativePlan, Tensor
from ..graph.network import Network, Node


class NoKernelError(Exception):
    def __init__(self, node: object) -> None:
        super().__init__(f"it has no kernel for {node}")


class Draft:
    """A plan so far. A rule fuses a layer by adding a changed copy; `finish` drops unread ones."""

    def __init__(self, network: Network, source: Tensor, tile: int | None) -> None:
        self.network, self.tile = network, tile
        self.producers, self._consumers = network.producers(), network.consumers()
        self.tensors = [source]
        self.layers: dict[int, Layer] = {}
        """By the tensor that each makes."""
        self.held: dict[str, tuple[int, ...]] = {network.inputs[0].name: (0,)}
        """The tensors that, concatenated, hold each of the graph's. Integers and their
        dequantised form are one tensor."""

    def add(self, layer: Layer) -> int:
        self.layers[len(self.tensors)] = layer
        self.tensors.append(layer.output)
        return len(self.tensors) - 1

    def parts(self, name: str) -> tuple[int, ...]:
        if name not in self.held:
            raise NoKernelError(self.producers.get(name, name))
        return self.held[name]

    def whole(self, name: str) -> int:
        """Return one tensor that holds all of `name`."""
        parts = self.parts(name)
        if len(parts) > 1:
            self.held[name] = (self.joined(parts),)
        return self.held[name][0]

    def channels(self, parts: tuple[int, ...]) -> int:
        return sum(self.tensors[index].channels for index in parts)

    def joined(self, parts: tuple[int, ...]) -> int:
        return self.copy(parts, np.arange(self.channels(parts))[None])

    def copy(self, parts: tuple[int, ...], picks: NDArray[Any], shuffle: int = 1) -> int:
        """Add a copy of `picks`, [phase, channel]. Parts on different scales become float first."""
        tensors = (self.tensors[index] for index in parts)
        if len({(each.zero_point, each.scale, each.is_float) for each in tensors}) > 1:
            parts = tuple(map(self.as_float, parts))
        source = self.tensors[parts[0]]
        output = replace(enlarged(source, shuffle), channels=picks.shape[1])
        return self.add(Layer("copy", parts, output, shuffle=shuffle, arrays={"picks": picks}))

    def concatenated(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        """Return the same channels, in no more parts than a layer can read."""
        while len(parts) > MAX_INPUTS:
            parts = (self.joined(parts[:MAX_INPUTS]), *parts[MAX_INPUTS:])
        return parts

    def as_float(self, index: int) -> int:
        source = self.tensors[index]
        return index if source.is_float else self.add(identity(index, float_like(source)))

    def private_layer(self, name: str) -> Layer | None:
        """Return the layer that makes `name`, if one node alone reads it."""
        parts = self.parts(name)
        node = self.producers.get(name)
        if node is None or len(parts) > 1 or len(self._consumers[name]) != 1:
            return None
        # What passes a tensor on shares it with the other readers of its own input.
        passed_on = self.held.get(node.inputs[0]) == parts
        return self.private_layer(node.inputs[0]) if passed_on else self.layers.get(parts[0])

    def constant(self, node: Node, place: int, default: Any = None) -> NDArray[Any]:
        """Return one of a node's inputs, which must not depend on the image."""
        name = node.inputs[place] if place < len(node.inputs) else ""
        if name not in self.network.constants and (name or default is None):
            raise NoKernelError(node)
        return self.network.constants[name] if name else np.asarray(default)

    def finish(self, *results: int, maps: bool = False) -> NativePlan:
        needed = {0, *results}
        for index in range(max(results), 0, -1):
            needed.update(self.layers[index].inputs if index in needed else ())
        places = {index: place for place, index in enumerate(sorted(needed))}
        layers = (self.layers[index] for index in places if index)
        return NativePlan(
            self.tensors[0],
            tuple(replace(each, inputs=tuple(places[i] for i in each.inputs)) for each in layers),
            tuple(places[index] for index in results if maps),
        )


def float_like(tensor: Tensor, **changes: Any) -> Tensor:
    return replace(tensor, zero_point=0, scale=1.0, is_float=True, **changes)


def enlarged(tensor: Tensor, factor: int) -> Tensor:
    if tensor.stride % factor or (factor > 1 and not tensor.stride):
        raise NoKernelError("a layer larger than the image")
    extra = factor * tensor.extra[0], factor * tensor.extra[1]
    return replace(tensor, stride=tensor.stride // factor, extra=extra)


def identity(source: int, output: Tensor) -> Layer:
    """Return a formula that only changes how values are held, or repeats pooled ones."""
    return Layer("formula", (source,), output, arrays={"steps": np.zeros((1, 3), np.int32)})
