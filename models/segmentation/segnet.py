"""SegNet and SegNet-m as AeroRIT has them: the decoder unpools to where each maximum was."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from .blocks import conv_norm, width_of

DEPTHS, MINI_DEPTHS = (2, 2, 3, 3), (2, 2)
"""Convolutions at each resolution."""


def _exported_unpool(values: Tensor, before: Tensor) -> Tensor:
    """Unpool by a product with a mask, since TensorRT has neither MaxUnpool nor indices."""
    batch, channels, *size = values.shape
    shuffle = partial(torch.onnx.ops.symbolic, attrs={"blocksize": 2}, dtype=values.dtype)
    a, b, c, d = shuffle("SpaceToDepth", [before], shape=[batch, 4 * channels, *size]).chunk(4, 1)
    # Strictly greater, as PyTorch gives a tie to the first place. After a ReLU, ties are common.
    lower = (c.maximum(d) > a.maximum(b)).float()
    masks = []
    for row, right in ((1 - lower, b > a), (lower, d > c)):
        second = row * right.float()
        masks += [row - second, second]
    mask = shuffle("DepthToSpace", [torch.cat(masks, 1)], shape=before.shape)
    repeated: Tensor = functional.interpolate(values, scale_factor=2.0)
    return repeated * mask


def _stage(widths: Sequence[int]) -> nn.Sequential:
    stage = nn.Sequential()
    for index in range(1, len(widths)):
        unit = nn.Sequential()
        unit.add_module("cbr_unit", conv_norm(widths[index - 1], widths[index], 3, bias=True))
        stage.add_module(f"conv{index}", unit)
    return stage


class SegNet(nn.Module):
    """`[batch, bands, H, W]` to logits, which pass through a batch norm and a ReLU."""

    def __init__(self, bands: int, classes: int, base: int, depths: Sequence[int] = DEPTHS) -> None:
        super().__init__()
        self.levels = range(1, len(depths) + 1)
        widths = [base * 2**level for level in range(len(depths))]
        for level, inputs, depth in zip(self.levels, [bands, *widths], depths, strict=False):
            self.add_module(f"down{level}", _stage([inputs] + [widths[level - 1]] * depth))
        for level, outputs, depth in zip(self.levels, [classes, *widths], depths, strict=False):
            self.add_module(f"up{level}", _stage([widths[level - 1]] * depth + [outputs]))

    def forward(self, x: Tensor) -> Tensor:
        exporting = torch.compiler.is_exporting()
        kept = []
        for level in self.levels:
            x = self.get_submodule(f"down{level}")(x)
            if exporting:
                x, where = functional.max_pool2d(x, 2), x
            else:
                x, where = functional.max_pool2d(x, 2, return_indices=True)
            kept.append(where)
        for level in reversed(self.levels):
            if exporting:
                x = _exported_unpool(x, kept.pop())
            else:
                x = functional.max_unpool2d(x, kept.pop(), (2, 2))
            x = self.get_submodule(f"up{level}")(x)
        return x

    @torch.no_grad()
    def ease_start(self) -> None:
        """Ease training from random weights, which would turn the maxima's places into noise."""
        for name, weight in self.named_parameters():
            if weight.ndim == 4 and name.startswith("up") and ".conv1." in name:
                weight[:] = weight[:, :, 1:2, 1:2].clone()  # smooths what was unpooled
            elif weight.ndim == 4 and len(weight) == weight.shape[1]:
                weight.mul_(0.3)[:, :, 1, 1] += torch.eye(len(weight))

    @torch.no_grad()
    def lift_logits(self) -> None:
        """Raise the logits: the batch norm would keep them small, and the ReLU silence half."""
        self.get_parameter("up1.conv2.cbr_unit.1.weight").fill_(2)
        self.get_parameter("up1.conv2.cbr_unit.1.bias").fill_(3)


def sized_for(state: Mapping[str, Tensor], depths: Sequence[int]) -> SegNet:
    first = "down1.conv1.cbr_unit.0"
    classes = width_of(state, "up1.conv2.cbr_unit.1")
    return SegNet(width_of(state, first, 1), classes, width_of(state, first), depths)
