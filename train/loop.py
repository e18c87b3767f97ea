"""The one optimisation loop. Each recipe brings its parameters and the loss of its next batch."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..formats.errors import SwathError
from ..formats.progress import progress_bar

WARM_UP = 0.1
MAX_GRADIENT_NORM = 1.0


def choose_device(name: str) -> torch.device:
    """`auto` is CUDA where there is one. A device that was asked for must exist."""
    if name not in ("auto", "cpu", "cuda"):
        raise SwathError(name, "is not a device", "Choose auto, cpu or cuda.")
    if name == "cuda" and not torch.cuda.is_available():
        fix = "Install a CUDA build of PyTorch and a driver, or give --device cpu."
        raise SwathError("--device cuda", "PyTorch sees no CUDA device", fix)
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the initial weights, and give the caller's random stream back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _schedule(step: int, steps: int) -> float:
    rise = max(1, round(WARM_UP * steps))
    return min((step + 1) / rise, 1.0) * (1 + math.cos(math.pi * step / steps)) / 2


def optimise(
    groups: Iterable[dict[str, Any]], next_loss: Callable[[], Tensor], steps: int, what: str
) -> list[float]:
    """AdamW over parameter `groups`, with a warm-up and cosine decay. Returns each step's loss."""
    optimiser = torch.optim.AdamW(groups, fused=True)
    parameters = [tensor for group in optimiser.param_groups for tensor in group["params"]]
    rates = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: _schedule(step, steps))
    losses: list[float] = []
    with progress_bar(what, steps) as bar:
        for step in range(steps):
            optimiser.zero_grad()
            try:
                loss = next_loss()
                torch.autograd.backward(loss)
            except torch.OutOfMemoryError as error:
                fix = "Use smaller batches or tiles, or --device cpu."
                raise SwathError(what, "the GPU ran out of memory", fix) from error
            losses.append(loss.item())
            if not math.isfinite(losses[-1]):
                fix = "Lower the learning rate, and check the data for extreme values."
                raise SwathError(what, f"diverged at step {step + 1}", fix)
            torch.nn.utils.clip_grad_norm_(parameters, MAX_GRADIENT_NORM)
            optimiser.step()
            rates.step()
            bar.set_postfix(loss=f"{losses[-1]:.3f}", refresh=False)
            bar.update()
    return losses
