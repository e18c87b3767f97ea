"""Refits each layer of a changed network, by least squares, to what its original's gave."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from ...models.loading.look_ahead import LookAhead
from .pruning.calls import Layer, hooked, layers_of
from .sliding import in_continuous_mode

RIDGE = 3e-3
"""Relative to the inputs' variance. Less fits closer, with cancelling weights that INT8 spoils."""
_ROWS_PER_UNKNOWN, _MIN_ROWS, _MAX_ROWS = 10, 8192, 32768
_MAX_UNKNOWNS = 8192  # of one output. Beyond this, solving takes longer than distilling
_EXACT = 1e-5


@dataclass
class _TeacherOutput:
    """What one layer of the original gave at some of its pixels, call by call."""

    places: list[Tensor] = field(default_factory=list)
    targets: list[Tensor] = field(default_factory=list)
    pooled: bool = False
    """Whether it gives one row for a whole image, as the layers of a gate do."""
    norm: str | None = None
    """The batch norm that reads it, whose mean can stand in for a bias."""
    seen: list[tuple[Tensor, Tensor]] = field(default_factory=list)
    """The changed network's inputs, and the targets that go with them, in the calls so far."""


@torch.no_grad()
def refit(
    student: nn.Module,
    teacher: nn.Module,
    kept: Mapping[str, Tensor],
    tiles: Tensor,
    look_ahead: LookAhead | None = None,
    only_gates: bool = False,
) -> None:
    """Fit all layers in one pass, in order, so that each corrects the errors of those before it.

    `kept` has the outputs that a narrowed layer still has. With `look_ahead`, the gates are fitted
    to its window, or made steady if it has none.
    """
    layers = layers_of(student)
    recorded = _teacher_outputs(teacher, kept, tiles, layers, only_gates)
    steady_gates = look_ahead is not None and look_ahead.window is None

    def fit(name: str, layer: Layer, arguments: tuple[Tensor], output: Tensor) -> Tensor:
        wanted = recorded[name]
        if steady_gates and wanted.pooled:
            layer.weight.zero_()
            if layer.bias is not None:
                layer.bias.copy_(torch.cat(wanted.targets).mean(dim=0))
            return layer.forward(arguments[0])
        places, target = wanted.places[len(wanted.seen)], wanted.targets[len(wanted.seen)]
        if wanted.pooled:  # On a sliding window, every cell is to be gated as its tile was.
            places = _drawn(len(output), _unknowns(layer), output.device)
            target = target[places * len(target) // len(output)]
        is_exact = (_at(output, places) - target).norm() <= _EXACT * target.norm()
        if (is_exact and len(wanted.places) == 1) or _unknowns(layer) > _MAX_UNKNOWNS:
            return output
        wanted.seen.append((_windows(layer, arguments[0], output, places), target))
        alone = wanted.norm and len(wanted.places) == 1
        _fit(layer, wanted.seen, student.get_submodule(wanted.norm or "") if alone else None)
        if len(wanted.seen) == len(wanted.places):
            del recorded[name]
        return layer.forward(arguments[0])

    with hooked(layers[name].register_forward_hook(partial(fit, name)) for name in list(recorded)):
        in_continuous_mode(student, look_ahead)(tiles)


def _is_plain(layer: Layer, output: Tensor) -> bool:
    if isinstance(layer, nn.Linear):
        return output.ndim == 2
    return layer.padding_mode == "zeros" and not isinstance(layer.padding, str)


def _unknowns(layer: Layer) -> int:
    if isinstance(layer, nn.ConvTranspose2d):
        return layer.weight.numel() // layer.out_channels
    return layer.weight[0].numel()


def _drawn(count: int, unknowns: int, device: torch.device) -> Tensor:
    wanted = min(max(_ROWS_PER_UNKNOWN * unknowns, _MIN_ROWS), _MAX_ROWS)
    if count <= wanted:
        return torch.arange(count, device=device)
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))[:wanted].to(device)


def _at(values: Tensor, places: Tensor) -> Tensor:
    image, *position = torch.unravel_index(places, (len(values), *values.shape[2:]))
    return values.movedim(1, -1)[(image, *position)]


def _teacher_outputs(
    teacher: nn.Module,
    kept: Mapping[str, Tensor],
    tiles: Tensor,
    layers: Mapping[str, Layer],
    only_gates: bool,
) -> dict[str, _TeacherOutput]:
    recorded: dict[str, _TeacherOutput] = defaultdict(_TeacherOutput)
    latest: dict[Tensor, _TeacherOutput] = {}

    def record(name: str, _: nn.Module, arguments: object, output: Tensor) -> None:
        pooled = output[0, 0].numel() == 1
        if not _is_plain(layers[name], output) or (only_gates and not pooled):
            return
        wanted = recorded[name]
        wanted.pooled = pooled
        wanted.places.append(_drawn(output[:, 0].numel(), _unknowns(layers[name]), output.device))
        wanted.targets.append(_at(output, wanted.places[-1])[:, kept.get(name, slice(None))])
        latest.clear()
        latest[output] = wanted

    def note_norm(name: str, _: nn.Module, arguments: tuple[Tensor]) -> None:
        if wanted := latest.get(arguments[0]):
            wanted.norm = name

    hooks = [x.register_forward_hook(partial(record, n)) for n, x in layers_of(teacher).items()]
    for name, module in teacher.named_modules():
        if isinstance(module, nn.BatchNorm2d):
            hooks.append(module.register_forward_pre_hook(partial(note_norm, name)))
    with hooked(hooks):
        teacher(tiles)
    return dict(recorded)


def _windows(layer: Layer, x: Tensor, output: Tensor, places: Tensor) -> Tensor:
    """Gather what the layer reads for each of its output's `places`, in the order of `_matrix`."""
    if isinstance(layer, nn.Linear):
        return _at(x, places)
    image, *position = torch.unravel_index(places, (len(output), *output.shape[2:]))
    taps, inside = [], []
    for axis, at in enumerate(position):
        stride = layer.stride[axis]
        padding = int(layer.padding[axis])
        offsets = torch.arange(layer.kernel_size[axis], device=x.device) * layer.dilation[axis]
        if isinstance(layer, nn.Conv2d):
            tap, lands = at[:, None] * stride + offsets - padding, offsets >= 0
        else:
            between = at[:, None] + padding - offsets
            tap, lands = between // stride, between % stride == 0
        taps.append(tap.clamp(0, x.shape[2 + axis] - 1))
        inside.append(lands & (tap == taps[-1]))
    read = x[image[:, None, None], :, taps[0][:, :, None], taps[1][:, None]]
    read *= (inside[0][:, :, None] & inside[1][:, None])[..., None]
    return read.permute(0, 3, 1, 2).flatten(1)


def _matrix(layer: Layer) -> Tensor:
    """Return a view of the weight as `[groups, a group's outputs, its inputs, ...]`."""
    grouped = layer.weight.view(getattr(layer, "groups", 1), -1, *layer.weight.shape[1:])
    return grouped.transpose(1, 2) if isinstance(layer, nn.ConvTranspose2d) else grouped


def _fit(layer: Layer, seen: list[tuple[Tensor, Tensor]], norm: nn.Module | None) -> None:
    """Fit the layer's error by ridge regression, so that what the data leave open is unchanged."""
    weight = _matrix(layer)
    inputs, errors = (
        torch.unflatten(torch.cat(each), 1, (len(weight), -1)).transpose(0, 1)
        for each in zip(*seen, strict=True)
    )
    errors = errors - inputs @ weight.flatten(2).mT
    can_shift = layer.bias is not None or norm is not None
    input_mean, error_mean = (can_shift * each.mean(1, keepdim=True) for each in (inputs, errors))
    inputs -= input_mean
    gram = (inputs.mT @ inputs).double()
    diagonal = gram.diagonal(dim1=1, dim2=2)
    scarcity = 4 * inputs.shape[2] / inputs.shape[1]
    diagonal += RIDGE * max(1, scarcity) ** 2 * diagonal.mean(1, keepdim=True) + 1e-12
    wanted = (inputs.mT @ (errors - error_mean)).double()
    change = torch.cholesky_solve(wanted, torch.linalg.cholesky(gram)).float()
    weight += change.mT.reshape(weight.shape)
    offset = (error_mean - input_mean @ change).flatten()
    if layer.bias is not None:
        layer.bias.copy_(offset)
    elif norm is not None:
        norm.get_buffer("running_mean").sub_(offset)
