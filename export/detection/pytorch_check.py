"""Checks a detector's FP32 graphs against PyTorch."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...formats.errors import SwathError
from ...formats.model.folder import PLAIN_GRAPH
from ...formats.model.report import PyTorchComparison
from ...formats.normalisation import Floats
from ...models.detection.checkpoint import DetectorCheckpoint
from ...runtime.detection.stages import window_side
from ...runtime.detection.workers import WindowWorkers
from ..graph.network import Network
from ..graph.probe import open_probe
from .whole import WHOLE_OUTPUTS

BOX_TOLERANCE, VALUE_TOLERANCE = 0.1, 0.01  # pixels; scores and mask probabilities
_ONE_IN, _TRIALS = 10, 3
_TRIAL = (135, 200)


def _trial(workers: WindowWorkers, window: Floats | None) -> Floats:
    """Return a normalised image of a size that was not traced and that needs padding."""
    if window is None:
        shape = *(n // 8 + 1 for n in _TRIAL), workers.staged.model.bands
        coarse = np.random.default_rng(0).normal(size=shape)
        return coarse.repeat(8, 0).repeat(8, 1)[: _TRIAL[0], : _TRIAL[1]].astype(np.float32)
    side = window_side(workers.staged.model)
    image: Floats = workers.prepared(workers.encoding.apply(window), (side, side))[0]
    return image[: max(side - 5, 1), : max(side - 37, side // 2, 1)]


def _errors(wanted: Sequence[Any], got: Sequence[Any]) -> Iterator[tuple[float, float]]:
    """Yield each wanted object's distance to the nearest of its class: by box, then the rest."""
    for box, score, label, mask in zip(*wanted, strict=True):
        gaps = np.where(got[2] == label, np.abs(got[0] - box).max(1), np.inf)
        if not np.isfinite(gaps).any():
            yield np.inf, np.inf
            continue
        nearest = (gaps + np.abs(got[1] - score)).argmin()  # Matrix NMS keeps equal boxes
        rest = max(abs(got[1][nearest] - score), np.abs(got[3][nearest] - mask).max(initial=0))
        yield float(gaps[nearest]), float(rest)


def check_with_pytorch(
    source: Path,
    checkpoint: DetectorCheckpoint,
    whole: Network,
    workers: WindowWorkers,
    window: Floats | None,
) -> PyTorchComparison:
    """Compare on part of a real `window` of stored values, or else on noise.

    Rounding can tip a box over a threshold, or swap two in NMS. So one object in ten may differ,
    and after a failure the image is moved a little and tried again. Raises SwathError.
    """
    image = _trial(workers, window)
    probe = open_probe(whole)
    faults = []
    for shift in range(_TRIALS):
        moved = np.roll(image, (shift, shift), (0, 1))
        result = _compare(checkpoint, probe, workers, moved)
        if isinstance(result, str):
            faults.append(result)
        elif result.objects or not faults:  # An image with nothing in it excuses no fault.
            return result
    raise SwathError(source, faults[0], "Check that its weights are sound, or report this.")


def _compare(
    checkpoint: DetectorCheckpoint, probe: Any, workers: WindowWorkers, image: Floats
) -> PyTorchComparison | str:
    """Return the figures for one normalised image, or else what is wrong."""
    batch = np.ascontiguousarray(image.transpose(2, 0, 1)[None])
    seen = image.shape[0], image.shape[1]
    with torch.no_grad():
        wanted = [values.numpy() for values in checkpoint.network(torch.from_numpy(batch))]
    outputs = probe(batch)
    (stages,) = workers.stages
    outputs.setdefault("masks", np.zeros((outputs["count"], 0, 0)))
    forms: dict[str, Sequence[Any]] = {
        PLAIN_GRAPH: [outputs[name][: outputs["count"]] for name in WHOLE_OUTPUTS[:4]],
        "the FP32 stages": workers.staged.find(stages, workers.prepared(image, seen), seen),
    }
    worst = 0.0
    for name, got in forms.items():
        errors = _errors(wanted, got)
        same = [box for box, rest in errors if box <= BOX_TOLERANCE and rest <= VALUE_TOLERANCE]
        count = max(len(wanted[0]), len(got[0]))
        if count - len(same) > count // _ONE_IN:
            share = f"{len(same)} of PyTorch's {len(wanted[0])} objects"
            return f"{name} gives only {share}, among {len(got[0])}"
        worst = max([worst, *same])
    return PyTorchComparison(len(wanted[0]), worst)
