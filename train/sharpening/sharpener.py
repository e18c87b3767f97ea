"""A HyperTransformer with the units of its data, as `swath sharpen` applies it, and its file."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from ...formats.errors import SwathError, check_version, first_line
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...models.loading.checkpoint import write_weights
from ...models.loading.recognise import check_values, differences
from ...models.loading.weights import read_weights
from ...models.sharpening.hypertransformer import HyperTransformer, SharpenerDesign
from ...runtime.sharpening.glp import Fit
from ...runtime.sharpening.grids import MAX_RATIO
from ...runtime.sharpening.pair import GroundBlock, Pair
from ...runtime.sharpening.resampling import degraded, enlarged
from ..optimisation.loop import choose_device, seeded

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MAX_SIZES = {"tile": 64, "width": 256, "depth": 16, "ratio": MAX_RATIO}
_BATCH_PIXELS = 1 << 14
_SAME_BAND_NM = 5.0
_OTHER_UNITS = 4.0  # times brighter or darker than the training data


class Sharpener(nn.Module):
    """A trained network, for `swath.runtime.sharpening.sharpen(method=...)`."""

    name = "hypertransformer"
    mean: Tensor
    """Of the bands, and last of the panchromatic image."""
    pan_deviation: Tensor
    basis: Tensor
    """From centred bands to whitened components; `inverse` leads back."""
    inverse: Tensor

    def __init__(
        self, design: SharpenerDesign, bands: int, wavelengths_nm: tuple[float, ...] | None = None
    ) -> None:
        super().__init__()
        self.network = HyperTransformer(design)
        self.wavelengths_nm = wavelengths_nm
        self.halo = max(2, design.tile // 8)
        self.stride = design.tile - 2 * self.halo
        self.register_buffer("mean", torch.zeros(bands + 1))
        self.register_buffer("pan_deviation", torch.ones(()))
        self.register_buffer("basis", torch.zeros(design.channels, bands))
        self.register_buffer("inverse", torch.zeros(bands, design.channels))

    def forward(self, cube: Floats, pan: Floats, start: Floats) -> Tensor:
        """Return what to add to MTF-GLP's `start`. All are `[batch, lines, samples, bands]`."""
        ratio, device = self.network.design.ratio, self.mean.device
        blurred = enlarged(degraded(pan, ratio), ratio)
        given = [torch.from_numpy(x).to(device) for x in (cube, start, pan, blurred)]
        coarse, fine = ((x - self.mean[:-1]) @ self.basis.T for x in given[:2])
        pans = ((x - self.mean[-1]) / self.pan_deviation for x in given[2:])
        correction = self.network(*(x.permute(0, 3, 1, 2) for x in (coarse, *pans, fine)))
        result: Tensor = correction.permute(0, 2, 3, 1) @ self.inverse.T
        return result

    def check(self, pair: Pair, fit: Fit) -> None:
        cube = pair.cube
        ratio = self.network.design.ratio
        fix = "Train one on these with --train."
        if cube.bands != len(self.inverse):
            cause = f"has {cube.bands} bands, but the network takes {len(self.inverse)}"
            raise SwathError(cube.path, cause, fix)
        if pair.ratio != ratio:
            cause = f"is {pair.ratio} times as fine as the cube, but the network is for {ratio}"
            raise SwathError(pair.pan.path, cause, fix)
        if cube.wavelengths_nm and self.wavelengths_nm:
            gap = np.abs(np.subtract(cube.wavelengths_nm, self.wavelengths_nm)).max()
            if gap > _SAME_BAND_NM:
                log.warning("%s: its bands are up to %.0f nm from the network's", cube.path, gap)
        if self.basis[:, list(cube.bad_bands)].any():
            raise SwathError(cube.path, "marks bands as bad that the network reads", fix)
        mean = self.mean.cpu().numpy()
        read = self.basis.any(0).cpu().numpy()
        # A mean near 0, as of centred data, says nothing: it counts as at least a deviation.
        spreads = float(self.inverse.norm(dim=1).mean()), float(self.pan_deviation)
        parts = (cube, np.flatnonzero(read)), (pair.pan, np.array([-1]))
        for (image, part), spread in zip(parts, spreads, strict=True):
            now, then = (max(np.abs(x[part]).mean(), spread) for x in (fit.means, mean))
            if not 1 / _OTHER_UNITS < now / then < _OTHER_UNITS:
                cause = f"seems to be in other units: it averages {fit.means[part].mean():.4g}"
                cause += f", and the network's data {mean[part].mean():.4g}"
                raise SwathError(image.path, cause, fix)

    @torch.no_grad()
    def refine(self, block: GroundBlock, result: Floats) -> None:
        tile, ratio = self.network.design.tile, self.network.design.ratio
        first = block.halo - self.halo
        inner = slice(self.halo * ratio, -self.halo * ratio)
        corners = [
            (first + line, first + sample)
            for line in range(0, block.lines, self.stride)
            for sample in range(0, block.samples, self.stride)
        ]
        start = result.copy()
        batch = max(1, _BATCH_PIXELS // (tile * ratio) ** 2)

        def window(image: Floats, corner: tuple[int, int], scale: int) -> Floats:
            line, sample = (scale * place for place in corner)
            return image[line : line + tile * scale, sample : sample + tile * scale]

        for at in range(0, len(corners), batch):
            some = corners[at : at + batch]
            images = (block.values, 1), (block.pan, ratio), (start, ratio)
            windows = (np.stack([window(x, c, scale) for c in some]) for x, scale in images)
            for corner, correction in zip(some, self(*windows).cpu().numpy(), strict=True):
                window(result, corner, ratio)[inner, inner] += correction[inner, inner]


def save_sharpener(sharpener: Sharpener, path: PathLike) -> None:
    about = {"format_version": FORMAT_VERSION, "sharpener": asdict(sharpener.network.design)}
    write_weights(sharpener, about | {"wavelengths_nm": sharpener.wavelengths_nm}, path)


def load_sharpener(path: PathLike, *, device: str = "auto") -> Sharpener:
    """Load the network that `train_sharpener` wrote to `path`, as a `method` for `sharpen`.

    `device` is "auto", "cpu" or "cuda". Raises SwathError for a damaged file, or another kind.
    """
    path = Path(path)
    processor = choose_device(device)
    weights = read_weights(path)
    about = weights.metadata
    if not isinstance(about, dict) or "sharpener" not in about:
        raise SwathError(
            path, "holds no sharpening network", "Make one with swath sharpen --train."
        )
    state = {k: t for k, t in weights.tensors.items() if not k.endswith("num_batches_tracked")}
    state = {key.removeprefix("state_dict."): tensor for key, tensor in state.items()}
    try:
        check_version(path, about["format_version"], FORMAT_VERSION)
        design = SharpenerDesign(**about["sharpener"])
        bands = len(state["inverse"])
        if design.tile < 5 or not all(1 <= getattr(design, k) <= MAX_SIZES[k] for k in MAX_SIZES):
            raise ValueError("a size is out of range")
        centres = about["wavelengths_nm"] and tuple(map(float, about["wavelengths_nm"]))
        if centres and len(centres) != bands:
            raise ValueError(f"it has {len(centres)} wavelengths for {bands} bands")
        with torch.device("meta"):
            wanted = Sharpener(design, bands).state_dict()
        if misfit := differences(wanted, state)[1]:
            raise ValueError(misfit)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        gist = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        raise SwathError(path, f"is damaged: {gist}", "Copy it again, or train it anew.") from error
    check_values(path, state)
    with seeded(0):
        sharpener = Sharpener(design, bands, centres)
    sharpener.load_state_dict(state, strict=False)
    return sharpener.to(processor).eval()
