"""How fast a checkpoint runs in INT8 on this machine, measured on the flight runtime."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from numpy.typing import NDArray

from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...models import Checkpoint, save_checkpoint
from ...models.detection.checkpoint import DetectorCheckpoint, save_detector
from ...runtime.planning.checks.trusted import checked_plan
from ...runtime.planning.plan import plan_for_width
from ...runtime.planning.speed import time_plans

TURN_SECONDS = 0.25


@dataclass(frozen=True)
class Speed:
    """Medians over rounds in which the two networks take turns."""

    backend: str
    original_lines_per_second: float
    lines_per_second: float
    speedup: float
    mode: str = "tiles"


def save(checkpoint: Checkpoint | DetectorCheckpoint, path: PathLike) -> None:
    if isinstance(checkpoint, DetectorCheckpoint):
        save_detector(checkpoint, path)
    else:
        save_checkpoint(checkpoint, path)


@dataclass(frozen=True)
class Stopwatch:
    """Times networks on `samples` wide lines that are already encoded: a classifier of pixels in
    tile mode unless it has a look-ahead, and a detector whole."""

    scratch: Path
    calib: Sequence[Path]
    samples: int
    backend: str
    scene: NDArray[Any] | None = None
    """Stored values to fill the lines with. Only a detector's time depends on them."""

    def export(self, checkpoint: Checkpoint | DetectorCheckpoint) -> Model:
        from ...export import export  # Not at the top: training alone needs no ONNX.

        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        save(checkpoint, path := folder / "network.pt")
        return export(path, folder / "model", calib=self.calib, quick=True, min_agreement=0)

    def compare(self, original: Model, other: Model, rounds: int) -> Speed:
        plans = {
            name: checked_plan(
                plan_for_width(model, self.samples, precision="int8", backend=self.backend)
            )
            for name, model in (("original", original), ("other", other))
        }
        before, after = time_plans(plans, rounds, TURN_SECONDS, self.scene).values()
        ratios = [new / old for old, new in zip(before, after, strict=True)]
        choice = plans["other"].choice
        return Speed(
            choice.backend, median(before), median(after), median(ratios), choice.graph.mode
        )
