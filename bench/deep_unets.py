"""U-Nets on deep encoders, in the shapes that segmentation_models_pytorch gives them.

Their weights are random, so they are for timing only:

    python -m swath.bench.deep_unets resnet18 resnet18.onnx --bands 51
"""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

Stages = tuple[list[nn.Module], list[int]]
"""An encoder's stages, each of which halves the image, and the channels that each gives."""


def _conv(
    inputs: int,
    outputs: int,
    size: int,
    stride: int = 1,
    groups: int = 1,
    activation: type[nn.Module] = nn.ReLU,
) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs, momentum=None), activation())


class _BasicBlock(nn.Module):
    def __init__(self, body: list[nn.Module], shortcut: nn.Module, after: nn.Module) -> None:
        super().__init__()
        self.body = nn.Sequential(*body)
        self.shortcut = shortcut
        self.after = after

    def forward(self, x: Tensor) -> Tensor:
        result: Tensor = self.after(self.body(x) + self.shortcut(x))
        return result


def _resnet(bands: int, counts: tuple[int, ...], bottleneck: bool = False) -> Stages:
    stages, channels = [_conv(bands, 64, 7, 2)], [64]
    for level, count in enumerate(counts):
        blocks: list[nn.Module] = [] if level else [nn.MaxPool2d(3, 2, 1)]
        inputs, width = channels[-1], 64 << level
        outputs = 4 * width if bottleneck else width
        for index in range(count):
            stride = 2 if level and not index else 1
            body = [_conv(inputs, width, 1)] if bottleneck else []
            body.append(_conv(width if bottleneck else inputs, width, 3, stride))
            body.append(_conv(width, outputs, 1 if bottleneck else 3, activation=nn.Identity))
            projection = _conv(inputs, outputs, 1, stride, activation=nn.Identity)
            shortcut = nn.Identity() if inputs == outputs else projection
            blocks.append(_BasicBlock(body, shortcut, nn.ReLU()))
            inputs = outputs
        stages.append(nn.Sequential(*blocks))
        channels.append(outputs)
    return stages, channels


def _mobilenet_v2(bands: int) -> Stages:
    stages = [[_conv(bands, 32, 3, 2, activation=nn.ReLU6)]]
    inputs = 32
    for widths in [16], [24] * 2, [32] * 3, [64] * 4 + [96] * 3, [160] * 3 + [320]:
        for index, outputs in enumerate(widths):
            first = outputs == 16
            wide, stride = inputs if first else 6 * inputs, 1 if index or first else 2
            body = [] if first else [_conv(inputs, wide, 1, activation=nn.ReLU6)]
            body.append(_conv(wide, wide, 3, stride, groups=wide, activation=nn.ReLU6))
            body.append(_conv(wide, outputs, 1, activation=nn.Identity))
            same = [_BasicBlock(body, nn.Identity(), nn.Identity())]
            stages[-1] += same if inputs == outputs else body
            inputs = outputs
        stages.append([])
    stages[-2].append(_conv(inputs, 1280, 1, activation=nn.ReLU6))
    return [nn.Sequential(*stage) for stage in stages[:-1]], [16, 24, 32, 96, 1280]


ENCODERS = {
    "resnet18": lambda bands: _resnet(bands, (2, 2, 2, 2)),
    "resnet34": lambda bands: _resnet(bands, (3, 4, 6, 3)),
    "resnet50": lambda bands: _resnet(bands, (3, 4, 6, 3), bottleneck=True),
    "mobilenet_v2": _mobilenet_v2,
}


class DeepUNet(nn.Module):
    def __init__(self, encoder: Stages, classes: int) -> None:
        super().__init__()
        stages, (*skips, inputs) = encoder
        self.stages, self.blocks = nn.ModuleList(stages), nn.ModuleList()
        for skip, width in zip([*skips[::-1], 0], (256, 128, 64, 32, 16), strict=True):
            self.blocks.append(
                nn.Sequential(_conv(inputs + skip, width, 3), _conv(width, width, 3))
            )
            inputs = width
        self.head = nn.Conv2d(inputs, classes, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        skips = [x := stage(x) for stage in self.stages][:-1]
        for block in self.blocks:
            x = nn.functional.interpolate(x, scale_factor=2.0, mode="nearest")
            x = block(torch.cat([x, skips.pop()], 1) if skips else x)
        logits: Tensor = self.head(x)
        return logits


def write_network(encoder: str, path: Path, bands: int, classes: int) -> None:
    """Write an ONNX file whose batch norms have seen noise, so that no layer is dead."""
    torch.manual_seed(0)
    network = DeepUNet(ENCODERS[encoder](bands), classes)
    noise = torch.rand(4, bands, 64, 64)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        network(noise)
        axes = {"image": {0: "batch", 2: "lines", 3: "samples"}}
        options = {"input_names": ["image"], "dynamic_axes": axes, "opset_version": 17}
        torch.onnx.export(network.eval(), (noise[:1],), path, dynamo=False, **options)  # type: ignore[arg-type]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("encoder", choices=ENCODERS)
    parser.add_argument("output", type=Path)
    parser.add_argument("--bands", type=int, default=51)
    parser.add_argument("--classes", type=int, default=6)
    given = parser.parse_args()
    if given.output.exists():
        parser.error(f"{given.output} already exists")
    write_network(given.encoder, given.output, given.bands, given.classes)
