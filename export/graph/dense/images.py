"""The dense graph in the making, and the few kinds of node that every rule is written in."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..network import Network, Node
from ..operators import add_reduction, live_tensors
from ..probe import Values
from .views import ZERO, IndexView, NoDenseFormError, compact

Operand = IndexView | NDArray[Any] | None


class Images:
    """The dense graph so far. With a `centre`, the original classifies that pixel of one patch;
    every image then has the input's size, and a view's places are relative to the patch.
    """

    def __init__(self, original: Network, values: Values, centre: tuple[int, int] | None) -> None:
        self.network = original.blank()
        self.values = original.constants | values
        self.centre = centre
        self.views: dict[str, IndexView] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        """Of each image: channels, lines, samples."""
        self.parts: dict[tuple[str, int, int], str] = {}
        """What a Concat has from one channel to before another."""
        self.live = live_tensors(original)

    def view(self, name: str) -> IndexView:
        if name not in self.views:
            shape = np.shape(self.values[name])
            if name not in self.live or len(shape) != 4 or shape[0] != 1:
                raise NoDenseFormError("reads something that is not an image")
            self.shapes[name] = shape[1:]
            return IndexView.whole(name, shape)
        return self.views[name]

    def setting(self, node: Node, index: int, default: Any = None) -> Any:
        """Return an input that does not depend on the image, though it may on the size."""
        name = node.inputs[index] if index < len(node.inputs) else ""
        if name in self.live:
            raise NoDenseFormError("has parameters that depend on the image")
        return self.values[name] if name else default

    def operand(self, name: str) -> Operand:
        if name in self.live:
            return self.view(name)
        if name and self.centre is None and name not in self.network.constants:
            raise NoDenseFormError("computes with the size of the image")
        return self.values[name] if name else None

    def add(self, op: str, channels: int, *inputs: str, **attrs: Any) -> str:
        """Add a node whose result is as large as the largest image that it reads."""
        name = self.network.add(op, *inputs, **attrs)
        self.shapes[name] = channels, *max(self.shapes[n][1:] for n in inputs if n in self.shapes)
        return name

    def select(self, image: str, channels: NDArray[Any]) -> str:
        """Return an image of these channels, in this order."""
        channels = channels.ravel()
        if np.array_equal(channels, np.arange(self.shapes[image][0])):
            return image
        run = image, int(channels[0]), int(channels[0]) + len(channels)
        if run in self.parts and np.array_equal(channels, np.arange(*run[1:])):
            return self.parts[run]
        if ZERO in channels:
            raise NoDenseFormError("computes with padding")
        return self.add(
            "Gather", len(channels), image, self.network.constant(channels, np.int64), axis=1
        )

    def shift(self, image: str, down: int, across: int) -> str:
        """Return an image that has at each pixel what `image` has that much further on."""
        if not down and not across:
            return image
        if self.centre is None:
            raise NoDenseFormError("moves the image")
        channels, steps = self.shapes[image][0], (down, across)
        kernel = np.zeros((channels, 1, *(1 + bool(step) for step in steps)), np.float32)
        kernel[:, :, int(down > 0), int(across > 0)] = 1
        window = {
            "kernel_shape": list(kernel.shape[2:]),
            "strides": [1, 1],
            "dilations": [max(1, abs(step)) for step in steps],
            "pads": [max(0, sign * step) for sign in (-1, 1) for step in steps],
        }
        weight = self.network.constant(kernel)
        return self.add("Conv", channels, image, weight, group=channels, **window)

    def elementwise(self, op: str, *operands: Operand, **attrs: Any) -> IndexView:
        """Add any operator that broadcasts its operands."""
        given = [each for each in operands if each is not None]
        shape = np.broadcast_shapes(*(each.shape for each in given))
        operands = tuple(_with_rank(each, len(shape)) for each in operands)
        views = [each for each in operands if isinstance(each, IndexView)]
        lead = max(views, key=lambda view: view.line.size * view.sample.size)
        parts = (e.channel if isinstance(e, IndexView) else e for e in operands if e is not None)
        joint = np.broadcast_shapes(*(part.shape for part in parts))
        if self.centre is None and any(n > 1 and lead.is_spatial(k) for k, n in enumerate(joint)):
            raise NoDenseFormError("treats each place in the image differently")
        inputs = [self._aligned(each, lead, joint) for each in operands]
        channel = np.arange(math.prod(joint)).reshape(joint)
        image = self.add(op, channel.size, *inputs, **attrs)
        return replace(lead, image=image, shape=shape, channel=channel)

    def _aligned(self, operand: Operand, lead: IndexView, joint: tuple[int, ...]) -> str:
        if operand is None:
            return ""
        if not isinstance(operand, IndexView):
            if operand.size == 1:
                return self.network.constant(operand.reshape(()))
            return self.network.constant(np.broadcast_to(operand, joint).reshape(-1, 1, 1))
        single = operand.channel.size == 1
        channels = operand.channel if single else np.broadcast_to(operand.channel, joint)
        image = self.select(operand.image, channels)
        if self.centre is None and self.shapes[image][1:] == (1, 1):
            return image
        down, across = compact(operand.line - lead.line), compact(operand.sample - lead.sample)
        if (
            down.size > 1
            or across.size > 1
            or self.shapes[image][1:] != self.shapes[lead.image][1:]
        ):
            raise NoDenseFormError("weighs each pixel by the rest of its patch")
        return self.shift(image, down.item(), across.item())

    def over_channels(self, op: str, view: IndexView, axes: tuple[int, ...]) -> IndexView | None:
        """Add a reduction or a softmax, if the axes are all of a pixel's values and no more."""
        count = math.prod(view.shape[axis] for axis in axes)
        spans = count == view.channel.size == math.prod(view.channel.shape[k] for k in axes)
        if not spans or any(map(view.is_spatial, axes)):
            return None
        image = self.select(view.image, view.channel)
        if not op.startswith("Reduce"):
            channel = np.arange(count).reshape(view.channel.shape)
            return replace(view, image=self.add(op, count, image, axis=1), channel=channel)
        reduced = add_reduction(self.network, op, image, [1])
        self.shapes[reduced] = 1, *self.shapes[image][1:]
        shape = tuple(1 if axis in axes else n for axis, n in enumerate(view.shape))
        return replace(view, image=reduced, shape=shape, channel=np.zeros([1] * len(shape), int))


def _with_rank(operand: Operand, rank: int) -> Operand:
    if operand is None:
        return None
    shape = (1,) * (rank - len(operand.shape)) + operand.shape
    return (
        operand.reshaped(shape)
        if isinstance(operand, IndexView)
        else compact(operand.reshape(shape))
    )
