"""The one optimisation loop. Each recipe brings its parameters and the loss of its next batch."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from ...formats.errors import SwathError
from ...formats.progress import progress_bar
from .journal import Journal
from .narrow_convolutions import guard_narrow_convolutions

WARM_UP = 0.1
MAX_GRADIENT_NORM = 1.0
MAX_SGD_GRADIENT_NORM = 35.0
"""SGD's step grows with the gradient, so a tight limit would lower its learning rate."""


def choose_device(name: str) -> torch.device:
    """Return the device, or raise SwathError if it is missing. `auto` prefers CUDA."""
    if name not in ("auto", "cpu", "cuda"):
        raise SwathError(name, "is not a device", "Choose auto, cpu or cuda.")
    if name == "cuda" and not torch.cuda.is_available():
        fix = "Install a CUDA build of PyTorch and a driver, or give --device cpu."
        raise SwathError("--device cuda", "PyTorch sees no CUDA device", fix)
    return torch.device("cuda" if name != "cpu" and torch.cuda.is_available() else "cpu")


def half_type(device: torch.device) -> torch.dtype | None:
    """Return this device's type for mixed precision, or None where it would gain nothing."""
    if device.type != "cuda":
        return None
    return torch.bfloat16 if torch.cuda.get_device_capability(device)[0] >= 8 else torch.float16


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the initial weights, and give the caller's random stream back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def _cosine(step: int, steps: int) -> float:
    rise = max(1, round(WARM_UP * steps))
    return min((step + 1) / rise, 1.0) * (1 + math.cos(math.pi * step / steps)) / 2


def _stepped(step: int, steps: int) -> float:
    """Follow AeroRIT's schedule: a tenth from epoch 40 of 60, and a hundredth from epoch 50."""
    return 0.1 ** ((6 * step >= 4 * steps) + (6 * step >= 5 * steps))


SCHEDULES = {"cosine": _cosine, "steps": _stepped}


def optimise(
    groups: Iterable[dict[str, Any]],
    next_loss: Callable[[], Tensor],
    steps: int,
    what: str,
    *,
    schedule: str | Callable[[int, int], float] = "cosine",
    momentum: float | None = None,
    half: torch.dtype | None = None,
    journal: Journal | None = None,
) -> list[float]:
    """Run AdamW on parameter `groups`, or SGD if given a `momentum`. Return each step's loss.

    With `half`, the loss is computed in mixed precision. With a `journal`, the run goes on from
    where that was last saved, and is saved as it goes.
    """
    optimiser: torch.optim.Optimizer
    if momentum is None:
        optimiser = torch.optim.AdamW(groups, fused=True)
        max_norm = MAX_GRADIENT_NORM
    else:
        optimiser = torch.optim.SGD(groups, momentum=momentum)
        max_norm = MAX_SGD_GRADIENT_NORM
    share = SCHEDULES[schedule] if isinstance(schedule, str) else schedule
    parameters = [tensor for group in optimiser.param_groups for tensor in group["params"]]
    peaks = [group["lr"] for group in optimiser.param_groups]
    device = parameters[0].device.type
    scaler = torch.amp.GradScaler(device, enabled=half == torch.float16)
    guard = guard_narrow_convolutions(parameters)
    losses: list[float] = []
    keeping = journal.keeping(optimiser, scaler, losses) if journal else nullcontext()
    with keeping, progress_bar(what, steps) as bar:
        bar.update(len(losses))
        for step in range(len(losses), steps):
            for group, peak in zip(optimiser.param_groups, peaks, strict=True):
                group["lr"] = peak * share(step, steps)
            optimiser.zero_grad()
            try:
                with guard, torch.autocast(device, half) if half else nullcontext():
                    loss = next_loss()
                torch.autograd.backward(scaler.scale(loss))
            except torch.OutOfMemoryError as error:
                fix = "Use smaller batches or tiles, or --device cpu."
                raise SwathError(what, "the GPU ran out of memory", fix) from error
            losses.append(loss.item())
            if not math.isfinite(losses[-1]):
                fix = "Lower the learning rate, and check the data for extreme values."
                raise SwathError(what, f"diverged at step {step + 1}", fix)
            scaler.unscale_(optimiser)
            torch.nn.utils.clip_grad_norm_(parameters, max_norm)
            scaler.step(optimiser)
            scaler.update()
            if journal:
                journal.after_step(steps)
            bar.set_postfix(loss=f"{losses[-1]:.3f}", refresh=False)
            bar.update()
    return losses


def final_loss(losses: list[float]) -> float:
    """Return the mean loss of the last tenth of the steps."""
    return fmean(losses[len(losses) * 9 // 10 :])
