"""Teaching a changed network its original's outputs, without labels."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ...runtime.processor import processor_facts
from ..data.unlabelled import Crop
from ..optimisation.loop import half_type, optimise
from .pruning.calls import tensors_in

BATCH = 2
RELATIVE_RATE = 5e-3
"""Each tensor's learning rate is this share of its own size: refitted layers differ in scale."""


class DistillationTeacher(Protocol):
    @property
    def network(self) -> nn.Module:
        """The teacher."""

    def pixels(self, crops: Sequence[Crop]) -> Tensor: ...

    def loss(
        self, outputs: list[Tensor], wanted: list[Tensor], crops: Sequence[Crop]
    ) -> Tensor: ...


def distil(
    forms: Sequence[nn.Module],
    original: DistillationTeacher,
    frozen: Collection[str],
    crops: Sequence[Crop],
    steps: int,
    seed: int,
) -> list[float]:
    """Train a student in place, in each of its `forms` by turns. The last is the student itself.

    It stays in eval mode: batch statistics would undo the refit.
    """
    random = np.random.default_rng(seed)
    student = forms[-1]
    turns = itertools.cycle(forms)
    cache: dict[int, list[Tensor]] = {}
    device = next(student.parameters()).device

    @torch.no_grad()
    def teacher_output(index: int) -> list[Tensor]:
        # The teacher costs more than the student's whole step, so it sees each crop only once.
        if index not in cache:
            with torch.autocast(device.type, enabled=False):
                outputs = tensors_in(original.network(original.pixels([crops[index]])))
            cache[index] = [each.clamp(-6e4, 6e4).half().cpu() for each in outputs]
        return cache[index]

    def next_loss() -> Tensor:
        chosen = random.integers(len(crops), size=BATCH).tolist()
        batch = [crops[index] for index in chosen]
        outputs = [each.float() for each in tensors_in(next(turns)(original.pixels(batch)))]
        by_output = zip(*map(teacher_output, chosen), strict=True)
        wanted = [torch.cat([part.to(outputs[0]) for part in parts]) for parts in by_output]
        return original.loss(outputs, wanted, batch)

    student.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    first = [student.get_submodule(name) for name in frozen]
    for layer in first:
        layer.get_parameter("weight").requires_grad_(False)
    # A tensor of zeros gets no rate, so a steady gate stays steady.
    groups = [
        {"params": [tensor], "lr": RELATIVE_RATE * float(tensor.detach().square().mean().sqrt())}
        for tensor in student.parameters()
        if tensor.requires_grad
    ]
    groups = [group | {"weight_decay": 0} for group in groups]
    with _in_full_precision(first, device):
        losses = optimise(groups, next_loss, steps, "distilling", half=_half_type(device))
    student.requires_grad_(True)
    return losses


def _half_type(device: torch.device) -> torch.dtype | None:
    if device.type == "cpu" and "avx512_bf16" in processor_facts().get("flags", ""):
        return torch.bfloat16
    return half_type(device)


@contextmanager
def _in_full_precision(layers: Sequence[nn.Module], device: torch.device) -> Iterator[None]:
    """Keep `layers` out of autocast: their weights for near-equal bands nearly cancel."""
    for layer in layers:
        vars(layer)["forward"] = torch.autocast(device.type, enabled=False)(layer.forward)
    try:
        yield
    finally:
        for layer in layers:
            del vars(layer)["forward"]
