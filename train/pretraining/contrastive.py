"""HyperKon's pre-training: two altered views of a patch should embed alike, and unlike the rest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...metrics.retrieval import top_k_accuracy
from ...models.segmentation.hyperkon import Contrastive
from ..data.crops import SYMMETRIES
from ..data.scene import TrainingScene
from ..data.unlabelled import Crop, Loader, grid_crops
from .restoration import torch_stream

TEMPERATURE = 0.2
_SHIFT = 4  # a view moves by up to a tile over this
# In units of each band's deviation over the data.
_CONTRAST, _TILT, _NOISE, _WAVES = 0.1, 0.1, 0.05, 4
_DROPPED_BANDS = 0.01
_BATCH, _GALLERY = 32, 256


def nt_xent(
    first: Tensor, second: Tensor, related: Tensor | None = None, temperature: float = TEMPERATURE
) -> tuple[Tensor, Tensor]:
    """Return NT-Xent against all negatives (equation 4), and against the hardest (equation 6).

    `first[i]` and `second[i]` are unit vectors of one patch. Where `related[i, j]`, patches i and
    j overlap, and do not count as each other's negatives.
    """
    count = len(first)
    views = torch.cat([first, second]).float()
    same = torch.eye(count, dtype=torch.bool, device=views.device)
    with torch.autocast(views.device.type, enabled=False):
        similarity = views @ views.T / temperature
    positive = similarity.diagonal(count).repeat(2)[:, None]
    excluded = (same if related is None else same | related).repeat(2, 2)
    negatives = similarity.masked_fill(excluded, -math.inf)
    own = torch.zeros(2 * count, dtype=torch.long, device=views.device)
    every, hardest = (
        functional.cross_entropy(torch.cat([positive, others], 1), own)
        for others in (negatives, negatives.max(1, keepdim=True).values)
    )
    return every, hardest


def overlapping(crops: Sequence[Crop], tile: int) -> Tensor:
    """Tell which pairs share over half their side in both directions."""
    places = np.array([(crop.line, crop.sample) for crop in crops])
    scenes = np.array([id(crop.region) for crop in crops])
    near = np.abs(places[:, None] - places).max(2) < tile / 2
    return torch.from_numpy(near & (scenes[:, None] == scenes))


def gallery(scenes: Sequence[TrainingScene], tile: int) -> list[Crop]:
    """Choose patches for retrieval: grid tiles that lie whole in a scene, spread over the data."""
    whole = [
        crop
        for crop in grid_crops(scenes, tile)
        if np.all(
            np.add((crop.line, crop.sample), tile) <= np.maximum(crop.region.valid.shape, tile)
        )
    ]
    return whole[:: max(1, math.ceil(len(whole) / _GALLERY))]


class Contrast(nn.Module):
    """The network, and the views that it compares. `spectra` is a sample of normalised pixels."""

    basis: Tensor
    mean: Tensor
    deviation: Tensor

    def __init__(
        self, network: Contrastive, basis: Tensor, spectra: Tensor, loader: Loader
    ) -> None:
        super().__init__()
        self.network, self._loader = network, loader
        self.register_buffer("basis", basis)
        self.register_buffer("mean", spectra.mean(0))
        self.register_buffer("deviation", spectra.std(0, correction=0))

    def views(self, crops: Sequence[Crop], random: np.random.Generator) -> Tensor:
        """Return the components of each crop, moved, turned, and with its spectra altered.

        The alterations are a change of contrast, a smooth tilt, dead bands and noise. They are
        linear, so they go into the projection and cost next to nothing.
        """
        pixels = self._loader.pixels([self._moved(crop, random) for crop in crops])
        count, bands, height, width = pixels.shape
        waves = np.cos(np.pi * np.outer(np.arange(_WAVES), np.linspace(0, 1, bands)))
        smooth = random.normal(size=(2, count, _WAVES)) @ waves / math.sqrt(_WAVES)
        alive = random.random((count, bands)) >= _DROPPED_BANDS
        drawn = np.stack([(1 + _CONTRAST * smooth[0]) * alive, _TILT * smooth[1]])
        gain, tilt = torch.from_numpy(drawn.astype(np.float32)).to(pixels.device)
        offset = (1 - gain) * self.mean + tilt * self.deviation
        spectra = pixels.permute(0, 2, 3, 1).flatten(1, 2)
        result = spectra @ (gain[:, :, None] * self.basis.T) + (offset @ self.basis.T)[:, None]
        stream = torch_stream(random, pixels.device)
        noise = torch.randn(result.shape, generator=stream, device=pixels.device)
        result = result + noise * _NOISE * (self.basis * self.deviation).square().sum(1).sqrt()
        return result.unflatten(1, (height, width)).permute(0, 3, 1, 2)  # type: ignore[no-any-return]

    def loss(self, crops: Sequence[Crop], random: np.random.Generator) -> Tensor:
        first, second = self.network.embed(self.views([*crops, *crops], random)).chunk(2)
        related = overlapping(crops, self._loader.tile).to(first.device)
        every, hardest = nt_xent(first, second, related)
        return every + hardest

    @torch.no_grad()
    def retrieval(self, crops: Sequence[Crop], seed: int) -> dict[str, float]:
        """Measure how often a view of a crop finds another view of it among those of all crops."""
        random = np.random.default_rng(seed)
        self.network.eval()
        batches = [crops[at : at + _BATCH] for at in range(0, len(crops), _BATCH)]
        queries, gallery = (
            torch.cat([self.network.embed(self.views(batch, random)) for batch in batches]).cpu()
            for _ in range(2)
        )
        found = {f"top_{k}": top_k_accuracy(queries.numpy(), gallery.numpy(), k) for k in (1, 5)}
        return found | {"patches": len(crops)}

    def _moved(self, crop: Crop, random: np.random.Generator) -> Crop:
        tile = self._loader.tile
        shift = random.integers(-(tile // _SHIFT), tile // _SHIFT + 1, size=2)
        last = np.maximum(np.array(crop.region.valid.shape) - tile, 0)
        line, sample = map(int, np.clip(shift + np.array([crop.line, crop.sample]), 0, last))
        return replace(crop, line=line, sample=sample, symmetry=int(random.integers(SYMMETRIES)))
