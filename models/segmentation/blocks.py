"""Layers shared by the networks. Attribute names are those of AeroRIT's checkpoints."""

import itertools
from collections.abc import Mapping
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

Gate = Literal["relu", "prelu"]
"""The activation inside a squeeze-and-excitation gate."""


def width_of(state: Mapping[str, Tensor], layer: str, axis: int = 0) -> int:
    """Return one size of a layer's weight. Raises KeyError if there is no such layer."""
    shape = state[f"{layer}.weight"].shape
    # A malformed weight gets any size here, and is reported when the shapes are compared.
    return max(1, shape[axis]) if axis < len(shape) else 1


def count_of(state: Mapping[str, Tensor], layer: str) -> int:
    """Count the layers named `layer` with 0, 1, ... in place of its `{}`; at least 1."""
    return next(n for n in itertools.count(1) if f"{layer.format(n)}.weight" not in state)


def conv_norm(
    inputs: int,
    outputs: int,
    kernel: int,
    *,
    stride: int = 1,
    groups: int = 1,
    bias: bool = False,
    relu: bool = True,
) -> nn.Sequential:
    """Return a zero-padded convolution, a batch norm and, unless turned off, a ReLU."""
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=bias)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), *([nn.ReLU(inplace=True)] if relu else []))


def enlarged(x: Tensor, factor: int) -> Tensor:
    """Enlarge bilinearly, by a fixed factor on the half-pixel grid: the kind that streams."""
    if factor == 1:
        return x
    result: Tensor = functional.interpolate(x, scale_factor=float(factor), mode="bilinear")
    return result


class SqueezeExcite(nn.Module):
    """Scales each channel by a weight computed from the means over the whole input."""

    def __init__(self, channels: int, hidden: int, activation: Gate) -> None:
        super().__init__()
        self.fc1 = nn.Linear(channels, hidden)
        self.fc2 = nn.Linear(hidden, channels)
        self.relu = nn.PReLU() if activation == "prelu" else nn.ReLU()

    def forward(self, x: Tensor) -> Tensor:
        # No size is read in Python, so a trace holds for every batch, height and width.
        means = functional.adaptive_avg_pool2d(x, 1).flatten(1)
        weights = torch.sigmoid(self.fc2(self.relu(self.fc1(means))))
        return x * weights.unsqueeze(2).unsqueeze(3)


def _conv_relu(inputs: int, outputs: int, batch_norm: bool) -> nn.Sequential:
    norm = [nn.BatchNorm2d(outputs)] if batch_norm else []
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, padding=1), *norm, nn.ReLU(inplace=True))


class DoubleConv(nn.Module):
    """Twice: 3 x 3 convolution, optional batch norm, ReLU, optional gate."""

    def __init__(
        self,
        inputs: int,
        widths: tuple[int, int],
        *,
        batch_norm: bool = True,
        gate: Gate | None = None,
        gate_widths: tuple[int, int] | None = None,
    ) -> None:
        super().__init__()
        self.conv1 = _conv_relu(inputs, widths[0], batch_norm)
        self.conv2 = _conv_relu(widths[0], widths[1], batch_norm)
        hidden = gate_widths or (max(1, widths[0] // 2), max(1, widths[1] // 2))
        self.se_layer1 = SqueezeExcite(widths[0], hidden[0], gate) if gate else nn.Identity()
        self.se_layer2 = SqueezeExcite(widths[1], hidden[1], gate) if gate else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = self.se_layer2(self.conv2(self.se_layer1(self.conv1(x))))
        return result


class UpConcat(nn.Module):
    """Doubles the resolution, appends the result to the skip, and convolves twice."""

    def __init__(self, inputs: int, skip: int, widths: tuple[int, int, int]) -> None:
        super().__init__()
        self.conv = DoubleConv(skip + widths[0], widths[1:], batch_norm=False)
        self.up = nn.ConvTranspose2d(inputs, widths[0], 2, stride=2)

    def forward(self, skip: Tensor, x: Tensor) -> Tensor:
        result: Tensor = self.conv(torch.cat([skip, self.up(x)], dim=1))
        return result
