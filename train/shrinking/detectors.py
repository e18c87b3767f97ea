"""A detector as a teacher: it teaches its pyramid, whose channels stay, so the heads do too."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.errors import SwathError
from ...formats.model.detector import MULTIPLE, padded
from ...models.detection.checkpoint import DetectorCheckpoint
from ...models.detection.network import DetectorNetwork
from ...models.loading.look_ahead import LookAhead
from ..data.scene import TrainingScene
from ..data.unlabelled import Crop, Loader, grid_crops
from ..detection.scoring import detect_whole

log = logging.getLogger(__name__)

_LARGEST_CROP = 256  # as the network sees it
_SCORED_WINDOWS, _FEW_OBJECTS = 24, 20


class Pyramid(nn.Module):
    def __init__(self, detector: DetectorNetwork) -> None:
        super().__init__()
        self.detector = detector

    def forward(self, images: Tensor) -> list[Tensor]:
        return self.detector.pyramid(images)


def crop_sides(checkpoint: DetectorCheckpoint) -> tuple[int, int]:
    """Return a training crop's side in the source's pixels, and as the network sees it."""
    window = checkpoint.network.design.rules.resized(checkpoint.tile, checkpoint.tile)[0]
    seen = min(max(padded(window), 2 * MULTIPLE), _LARGEST_CROP)
    return max(1, round(seen * checkpoint.tile / window)), seen


@dataclass(frozen=True)
class DetectorTeacher:
    checkpoint: DetectorCheckpoint
    loader: Loader

    @property
    def network(self) -> nn.Module:
        return Pyramid(self.checkpoint.network).eval()

    def pixels(self, crops: Sequence[Crop]) -> Tensor:
        pixels = self.loader.pixels(crops)
        side, seen = crop_sides(self.checkpoint)
        return pixels if side == seen else functional.interpolate(pixels, seen, mode="bilinear")

    def noise(self, output: Tensor, random: torch.Generator) -> Tensor:
        """Draw noise whose covariance is the curvature of `loss`."""
        noise = torch.randn(output.shape, generator=random).to(output.device)
        return noise / (output.numel() * _spread(output)).sqrt()

    def loss(self, outputs: list[Tensor], wanted: list[Tensor], crops: Sequence[Crop]) -> Tensor:
        """Average the levels' errors so that each counts alike, whatever its size and scale."""
        pairs = zip(outputs, wanted, strict=True)
        return torch.stack([functional.mse_loss(a, b) / _spread(b) for a, b in pairs]).mean()

    def checkpoint_with(
        self, student: nn.Module, look_ahead: LookAhead | None
    ) -> DetectorCheckpoint:
        assert isinstance(student, Pyramid)
        return replace(self.checkpoint, network=student.detector)

    def agreement(self, student: nn.Module, regions: Sequence[TrainingScene]) -> float:
        """Return the share of either's confident objects that the other finds too."""
        from ...export.detection.agreement import agreement  # Training alone needs no ONNX.

        tile, normalisation = self.checkpoint.tile, self.loader.normalisation
        pair = (self.checkpoint_with(student, None), self.checkpoint)
        crops = grid_crops(regions, tile)
        windows = (c.region.crop(c.line, c.sample, tile, normalisation) for c in crops)
        found = [
            [detect_whole(each, window) for each in pair]
            for window, _ in zip(windows, range(_SCORED_WINDOWS), strict=False)
        ]
        share, objects = agreement([each[0] for each in found], [each[1] for each in found])
        if objects < _FEW_OBJECTS:
            log.warning("The agreement rests on only %d objects; check with swath eval", objects)
        return share


def _spread(level: Tensor) -> Tensor:
    return level.var() + 1e-12


def refuse_pixel_options(source: object, labels: object, look_ahead: int | None) -> None:
    if labels:
        fix = "Leave it out, and score the copy with swath eval."
        raise SwathError(source, "is a detector, which --labels is not for", fix)
    if look_ahead is not None:
        fix = "Leave it out: only a network that classifies pixels can have its gates refitted."
        raise SwathError(source, "is a detector, which --look-ahead is not for", fix)
