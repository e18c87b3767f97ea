"""Finds which channels of a network can be dropped, and which must go together, by watching it run.

Every channel that a layer writes gets a number, which follows it through the forward pass. Where
channels must match, as in a residual sum, a gate's product or an unpooling, their numbers are made
one. The image's bands, the outputs, and whatever an unknown operator touches are `FIXED`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ....models.loading.narrowing import is_depthwise
from .calls import Layer, tensors_in

Numbers = NDArray[np.int64]
FIXED = 0
# What training and embedding read besides the forward pass. Their layers must go on fitting.
_SIDE_OUTPUTS = ("every_output", "embed")
_CHANNEL_BY_CHANNEL = frozenset(
    """abs adaptive_avg_pool2d adaptive_max_pool2d add avg_pool2d clamp clone contiguous detach div
    dropout dropout2d elu exp float gelu hardsigmoid hardswish hardtanh interpolate leaky_relu
    max_pool2d max_pool2d_with_indices max_unpool2d maximum minimum mish mul neg pow radd rdiv relu
    relu6 rmul rsqrt rsub sigmoid silu softplus sqrt square sub tanh to truediv""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset({"amax", "amin", "mean", "std", "var"})
_RESHAPES = frozenset({"flatten", "getitem", "squeeze", "unsqueeze"})
_PER_CHANNEL = nn.BatchNorm1d | nn.BatchNorm2d | nn.PReLU


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """Blocks of channels that all keep the same share, as the groups of a convolution must.

    The channels of one block are written and read by the same layers, so any of them may go.
    """

    blocks: list[Numbers]

    @property
    def steps(self) -> int:
        """The share that is kept is a multiple of one over this."""
        return math.gcd(*map(len, self.blocks))


@dataclass(frozen=True, eq=False)
class Channels:
    reads: dict[str, Numbers]
    """By name, the channels of each convolution's and linear layer's input, in order of running."""
    writes: dict[str, Numbers]
    """The same for their outputs, and for layers that have a value for each channel."""
    groups: list[ChannelGroup]
    work: dict[str, float]
    """Each layer's multiply-adds for a pixel of the image; 0 in gates and side outputs."""
    first: list[str]
    """The layers that read the image itself."""
    depthwise: set[str]

    @property
    def macs_per_pixel(self) -> int:
        return round(sum(self.work.values()))

    @property
    def widths(self) -> tuple[int, ...]:
        """Of the layers that work on every pixel, but for those whose width is fixed."""
        written = (self.writes[name] for name, work in self.work.items() if work)
        return tuple(len(each) for each in written if each.any())


@torch.no_grad()
def trace_channels(network: nn.Module, image: Tensor) -> Channels:
    """Run `network`, which must be in eval mode, on `image` and find how its channels are tied."""
    tracer = _Tracer(network, image)
    with tracer:
        outputs = [network(image)]
        work = dict(tracer.work)
        outputs += [
            getattr(network, name)(image) for name in _SIDE_OUTPUTS if hasattr(network, name)
        ]
    tracer.fix(tensors_in(outputs))
    return tracer.result(work)


class _Sets:
    """Union-find, in which the smallest number stands for its set."""

    def __init__(self) -> None:
        self._parents = [FIXED]

    def new(self, count: int) -> Numbers:
        self._parents += range(len(self._parents), len(self._parents) + count)
        return np.array(self._parents[-count:])

    def find(self, number: int) -> int:
        while (parent := self._parents[number]) != number:
            self._parents[number] = self._parents[parent]
            number = parent
        return number

    def found(self, numbers: Numbers) -> Numbers:
        return np.array([self.find(number) for number in numbers.tolist()])

    def join(self, first: Numbers, second: Numbers | int) -> None:
        for a, b in np.transpose(np.broadcast_arrays(first, second)).tolist():
            low, high = sorted((self.find(a), self.find(b)))
            self._parents[high] = low


class _Tracer(TorchFunctionMode):
    def __init__(self, network: nn.Module, image: Tensor) -> None:
        super().__init__()
        self._image = image
        self._sets = _Sets()
        self._owners: dict[Tensor, tuple[str, nn.Module]] = {
            tensor: (name, layer)
            for name, layer in network.named_modules()
            for tensor in (*layer.parameters(recurse=False), *layer.buffers(recurse=False))
        }
        self._numbers: dict[Tensor, Numbers] = {}  # along axis 1. Tensors hash by identity
        self._reads: dict[str, Numbers] = {}
        self._writes: dict[str, Numbers] = {}
        self._equal_parts: list[list[Numbers]] = []
        self._opaque: set[str] = set()
        self._first: list[str] = []
        self.work: dict[str, float] = defaultdict(float)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = func.__name__.strip("_")
        given = tensors_in([args, kwargs])
        made = tensors_in(result)
        if not made and name != "setitem":
            return result
        axis = kwargs.get("dim", args[2 if name == "chunk" else 1 :][:1])
        owners = {self._owners[each] for each in given if each in self._owners}
        numbers = None
        if len(owners) == 1 and given[0] not in self._owners:
            numbers = self._through_layer(name, *next(iter(owners)), given[0], result)
        elif not owners and given and min(each.ndim for each in [given[0], *made]) > 1:
            numbers = self._through(name, given, made, axis)
        if numbers is None:
            self.fix(given)
            self._opaque.update(owner for owner, _ in owners)
        else:
            self._numbers.update(zip(made, numbers, strict=True))
        return result

    def _of(self, tensor: Tensor) -> Numbers:
        return self._numbers.get(tensor, np.full(tensor.shape[1], FIXED))

    def fix(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if tensor in self._numbers:
                self._sets.join(self._numbers[tensor], FIXED)

    def _bind(self, known: dict[str, Numbers], name: str, numbers: Numbers) -> Numbers:
        """Record a layer's channels. One that runs twice must lose the same ones both times."""
        self._sets.join(known.setdefault(name, numbers), numbers)
        return numbers

    def _through_layer(
        self, operator: str, name: str, layer: nn.Module, x: Tensor, output: Tensor
    ) -> list[Numbers] | None:
        if isinstance(layer, _PER_CHANNEL) and operator in ("batch_norm", "prelu"):
            is_shared = isinstance(layer, nn.PReLU) and layer.num_parameters == 1
            return [self._of(x) if is_shared else self._bind(self._writes, name, self._of(x))]
        mixes = isinstance(layer, Layer) and operator in ("conv2d", "conv_transpose2d", "linear")
        if not mixes or x.ndim != (2 if operator == "linear" else 4):
            return None
        groups = getattr(layer, "groups", 1)
        read = self._bind(self._reads, name, self._of(x))
        places = (x if operator == "conv_transpose2d" else output)[0, 0].numel()
        share = places * (places > 1) / self._image[0, 0].numel()
        self.work[name] += share * layer.get_parameter("weight").numel()
        self._first += [name] * (x is self._image and name not in self._first)
        if is_depthwise(layer):
            return [self._bind(self._writes, name, read.repeat(output.shape[1] // groups))]
        written = self._bind(self._writes, name, self._sets.new(output.shape[1]))
        if groups > 1:
            self._equal_parts += [np.split(read, groups), np.split(written, groups)]
        return None if groups > 1 and operator != "conv2d" else [written]

    def _through(
        self, operator: str, given: list[Tensor], made: list[Tensor], axis: Any
    ) -> list[Numbers] | None:
        """Return the channels of each result, or None where the operator's rule is not known."""
        x, y = given[0], made[0] if made else given[0]
        if operator in _CHANNEL_BY_CHANNEL or (operator == "pad" and x.shape[1] == y.shape[1]):
            return self._matched([each for each in given if each.numel() > 1], y, len(made))
        if operator in _RESHAPES and len(given) == 1 and x.numel() == y.numel():
            only_units = x.shape[:2] == y.shape[:2] and x.ndim != y.ndim
            return [self._of(x)] if only_units and x.numel() == math.prod(x.shape[:2]) else None
        axes = {each % x.ndim for each in np.ravel(axis).tolist() if isinstance(each, int)}
        if operator in _REDUCTIONS and axes and 0 not in axes:
            if 1 not in axes:
                return [self._of(x)]
            return [np.array([FIXED])] if y.ndim == x.ndim else None
        if operator in ("cat", "concat") and axes == {1}:
            return [np.concatenate([self._of(each) for each in given])]
        if operator == "chunk" and axes == {1} and x.shape[1] == len(made) * y.shape[1]:
            self._equal_parts.append(parts := np.split(self._of(x), len(made)))
            return parts
        return None

    def _matched(self, operands: Sequence[Tensor], y: Tensor, count: int) -> list[Numbers] | None:
        if any(each.ndim != y.ndim for each in operands):
            return None
        self.fix(each for each in operands if each.shape[1] == 1)
        full = [self._of(each) for each in operands if each.shape[1] == y.shape[1]]
        for other in full[1:]:
            self._sets.join(full[0], other)
        return [full[0]] * count if full else None

    def result(self, work: dict[str, float]) -> Channels:
        sets = self._sets
        for known in self._reads, self._writes:
            for name in self._opaque & known.keys():
                sets.join(known[name], FIXED)
        # Parts stay equal by each losing the same share, which a fixed channel in one would upset.
        splits = [np.concatenate(parts) for parts in self._equal_parts]
        while mixed := [x for x in map(sets.found, splits) if x.min() == FIXED < x.max()]:
            sets.join(np.concatenate(mixed), FIXED)
        reads, writes = (
            {name: sets.found(numbers) for name, numbers in known.items()}
            for known in (self._reads, self._writes)
        )
        parts = [sets.found(part) for parts in self._equal_parts for part in parts]
        blocks = _blocks([*reads.values(), *writes.values(), *parts])
        for numbers in [*blocks, *splits]:
            sets.join(numbers, int(numbers[0]))
        groups = defaultdict(list)
        for block in blocks:
            groups[sets.find(block[0])].append(block)
        depthwise = {name for name, layer in self._owners.values() if is_depthwise(layer)}
        tied = list(map(ChannelGroup, groups.values()))
        return Channels(reads, writes, tied, work, self._first, depthwise)


def _blocks(places: Sequence[Numbers]) -> list[Numbers]:
    """Group the free channels by which of the `places` they occur in."""
    where, blocks = defaultdict(list), defaultdict(list)
    for index, numbers in enumerate(places):
        for number in numbers[numbers != FIXED].tolist():
            where[number].append(index)
    for number, indices in where.items():
        blocks[tuple(indices)].append(number)
    return [np.array(block) for block in blocks.values()]
