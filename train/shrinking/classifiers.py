"""A network that classifies pixels as a teacher: it teaches its logits."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...formats.model.folder import Continuous
from ...models.loading.checkpoint import Checkpoint
from ...models.loading.look_ahead import LookAhead
from ...models.segmentation.architectures import KNOWN
from ...runtime.inference.continuous import round_up
from ...runtime.inference.no_data import fill_no_data
from ..data.crops import as_batch
from ..data.labels import LabelMap
from ..data.scene import TrainingScene, cut
from ..data.unlabelled import Crop, Loader, grid_crops
from .sliding import in_continuous_mode

TEMPERATURE = 2.0
_SCORED_TILES = 96
_BLOCK = 512  # pixels on a side of what is classified at once, without its halo


@dataclass(frozen=True)
class ClassifierTeacher:
    checkpoint: Checkpoint
    loader: Loader

    @property
    def network(self) -> nn.Module:
        return self.checkpoint.network

    def pixels(self, crops: Sequence[Crop]) -> Tensor:
        return self.loader.pixels(crops)

    def noise(self, output: Tensor, random: torch.Generator) -> Tensor:
        """Draw noise whose covariance is the softmax's Fisher information."""
        probabilities = output.softmax(dim=1)
        noise = probabilities.sqrt() * torch.randn(output.shape, generator=random).to(output.device)
        return noise - probabilities * noise.sum(dim=1, keepdim=True)

    def loss(self, outputs: list[Tensor], wanted: list[Tensor], crops: Sequence[Crop]) -> Tensor:
        ours, theirs = (
            (each[0].permute(0, 2, 3, 1) / TEMPERATURE).log_softmax(-1)
            for each in (outputs, wanted)
        )
        gap = functional.kl_div(ours, theirs, reduction="none", log_target=True)
        return gap.sum(dim=-1)[self.loader.valid(crops)].mean()

    def checkpoint_with(self, student: nn.Module, look_ahead: LookAhead | None) -> Checkpoint:
        """Return the teacher's checkpoint with `student` as its network.

        Where the architecture can have these widths by itself, it is built so. The file then needs
        no record of what was removed, and earlier releases read it.
        """
        state = student.state_dict()
        # A width that its groups do not divide is a ValueError.
        with suppress(ValueError), torch.device("meta"):
            plain = KNOWN[self.checkpoint.arch].sized_for(state)
            if _shapes(plain) == _shapes(student):
                plain.load_state_dict(state, assign=True)
                student = plain.eval()
        return replace(self.checkpoint, network=student, look_ahead=look_ahead)

    def agreement(self, student: nn.Module, regions: Sequence[TrainingScene]) -> float:
        """Return the share of valid pixels to which `student` gives the same class, in tiles."""
        crops = self._scored(regions)
        return self._share(crops, [self._classes(student, crop) for crop in crops])

    def continuous_agreement(
        self, student: nn.Module, geometry: Continuous, regions: Sequence[TrainingScene]
    ) -> float:
        """Return the agreement in continuous mode, with each region as a flight line."""
        crops = self._scored(regions)
        maps = {r: self.continuous_map(student, geometry, r) for r in {c.region for c in crops}}
        tile = self.loader.tile
        return self._share(crops, [cut(maps[c.region], c.line, c.sample, tile) for c in crops])

    @torch.no_grad()
    def continuous_map(
        self, student: nn.Module, geometry: Continuous, scene: TrainingScene
    ) -> LabelMap:
        """Return outputs k + 1 as continuous mode gives them; 0 for no data."""
        network = in_continuous_mode(student, LookAhead.of(geometry))
        multiple = geometry.multiple
        result = np.zeros(scene.valid.shape, np.uint8)
        halo, block = (
            round_up(n, multiple) for n in (max(geometry.delay, geometry.history), _BLOCK)
        )
        lines, samples = scene.valid.shape
        for line, sample in itertools.product(range(0, lines, block), range(0, samples, block)):
            top, left = max(0, line - halo), max(0, sample - halo)
            around = np.s_[top : line + block + halo, left : sample + block + halo]
            if not scene.valid[around].any():
                continue
            pixels = scene.normalised(around, self.loader.normalisation)
            fill_no_data(pixels, scene.valid[around], np.zeros(1))
            short = [(0, -size % multiple) for size in pixels.shape[:2]]
            batch = as_batch([np.pad(pixels, [*short, (0, 0)], mode="edge")])
            found = network(batch.to(self.loader.device))[0, :, line - top :, sample - left :]
            part = result[line : line + block, sample : sample + block]
            part[:] = found.argmax(0)[: len(part), : part.shape[1]].cpu().numpy() + 1
        result[~scene.valid] = 0
        return result

    def _scored(self, regions: Sequence[TrainingScene]) -> list[Crop]:
        return grid_crops(regions, self.loader.tile)[:_SCORED_TILES]

    @torch.no_grad()
    def _classes(self, network: nn.Module, crop: Crop) -> LabelMap:
        classes: LabelMap = network(self.pixels([crop]))[0].argmax(0).cpu().numpy() + 1
        return classes

    def _share(self, crops: Sequence[Crop], found: Sequence[LabelMap]) -> float:
        same = np.stack(found) == np.stack([self._classes(self.network, crop) for crop in crops])
        return float(same[self.loader.valid(crops).cpu().numpy()].mean())


def _shapes(network: nn.Module) -> dict[str, torch.Size]:
    return {key: tensor.shape for key, tensor in network.state_dict().items()}
