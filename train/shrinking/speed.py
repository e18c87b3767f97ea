"""How fast a checkpoint runs in INT8 on this machine, measured on the flight runtime."""

import tempfile
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...models import Checkpoint, save_checkpoint
from ...models.detection.checkpoint import DetectorCheckpoint, save_detector
from ...runtime.inference.segmenter import Segmenter
from ...runtime.selection.flight_shape import FlightShape
from ...runtime.selection.segmenters import segmenter_for
from ...runtime.selection.trusted import trusted_choice
from ...runtime.timing import interleaved_rates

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
        with closing(self._open(original)) as first, closing(self._open(other)) as second:
            steps = {
                name: pusher(segmenter, self.samples, original.bands, self.scene)
                for name, segmenter in (("original", first), ("other", second))
            }
            before, after = interleaved_rates(steps, rounds, TURN_SECONDS).values()
        ratios = [new / old for old, new in zip(before, after, strict=True)]
        return Speed(second.backend, median(before), median(after), median(ratios), second.mode)

    def _open(self, model: Model) -> Segmenter:
        return open_as_a_run_would(model, self.samples, "int8", self.backend)


def open_as_a_run_would(
    model: Model, samples: int, precision: str, backend: str = "auto"
) -> Segmenter:
    """In the default mode, on the fastest backend that passes its check here."""
    shape = FlightShape(samples)
    return segmenter_for(model, trusted_choice(model, backend, None, precision, shape), shape)


def pusher(
    segmenter: Segmenter, samples: int, bands: int, scene: NDArray[Any] | None = None
) -> Callable[[], float]:
    """A step to time: it pushes one encoded strip, and returns its lines.

    The strip is `scene` repeated, or zeros: the kernels take the same time whatever the values are.
    """
    scene = np.zeros((1, 1, bands), np.float32) if scene is None else scene
    down, across = np.arange(segmenter.strip) % len(scene), np.arange(samples) % scene.shape[1]
    lines = segmenter.encoding.apply(scene[np.ix_(down, across)])

    def push() -> float:
        segmenter.push(lines)
        return len(lines)

    # The native engine's later layers have nothing to do until the look-ahead has passed.
    for _ in range(segmenter.lookahead // segmenter.strip):
        push()
    return push
