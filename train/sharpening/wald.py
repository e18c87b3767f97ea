"""Training by Wald's protocol: the network learns to undo one more step down in resolution.

The cube is the reference. Its degraded self and the degraded panchromatic image are the input.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...formats.errors import SwathError
from ...formats.new_file import check_new
from ...formats.normalisation import Floats, Normalisation
from ...formats.paths import PathLike
from ...models.sharpening.hypertransformer import SharpenerDesign
from ...runtime.sharpening.glp import fit_gains, sharpened
from ...runtime.sharpening.pair import Mask, Pair, open_pair, usable, whole_cells
from ...runtime.sharpening.resampling import degraded
from ...runtime.sharpening.sharpener import checked_survey
from ..data.crops import SYMMETRIES, oriented, window_starts
from ..data.scene import TrainingScene, pooled_sample, standardisation
from ..data.whitening import whitening
from ..optimisation.loop import choose_device, final_loss, optimise, seeded
from ..pretraining.perceptual import PerceptualLoss
from ..ranges import check_positive, check_range
from .sharpener import MAX_SIZES, Sharpener, save_sharpener

_COMPONENTS, _SAMPLE, _MAX_SIDE = 32, 50_000, 256
_MAX_VALUES, _MAX_STRIPS, _REGION_CROPS = 64 << 20, 32, 4


@dataclass(frozen=True)
class SharpenRecipe:
    """How to train a sharpening network. The defaults are sized for a CPU.

    Attributes:
        steps: Of the optimiser.
        batch: Crops a step.
        tile: Coarse pixels on a side of the network's input. The paper has 40.
        width: Channels at the finest scale. The paper has 64.
        depth: Residual blocks at each scale. The paper has 4.
        learning_rate: AdamW's, at its peak.
        perceptual_weight: Of HyperKon's loss beside L1. HyperTransformer gives its VGG loss 0.1.
        seed: For the weights and the crops.
    """

    steps: int = 300
    batch: int = 4
    tile: int = 8
    width: int = 8
    depth: int = 1
    learning_rate: float = 2e-3
    perceptual_weight: float = 0.1
    seed: int = 0


@dataclass(frozen=True)
class SharpenerReport:
    """What `train_sharpener` did: it wrote `checkpoint` after `steps`, in `seconds` on `device`."""

    checkpoint: str
    device: str
    steps: int
    seconds: float
    loss: float
    """Mean of the last tenth of the steps."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True, eq=False)
class RegionPair:
    """A part of the cube, and the panchromatic image on the same grid."""

    values: Floats
    pan: Floats
    valid: Mask


def check_recipe(recipe: SharpenRecipe) -> None:
    minimums = {"steps": 1, "batch": 1, "tile": 5, "width": 1, "depth": 1, "seed": 0}
    maximums = MAX_SIZES | {"batch": 1024}
    for name, minimum in minimums.items():
        check_range(name, getattr(recipe, name), minimum, maximums.get(name, 2**31))
    check_positive("learning_rate", recipe.learning_rate)
    check_positive("perceptual_weight", recipe.perceptual_weight)


def full_squares(valid: Mask, side: int) -> NDArray[np.intp]:
    """Return the corners `[n, 2]` of the squares of `side` that have data throughout."""
    holes = np.pad((~valid).cumsum(0).cumsum(1), ((1, 0), (1, 0)))
    rows = holes[side:] - holes[:-side]
    return np.argwhere(rows[:, side:] == rows[:, :-side])


def _spans(length: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, length)) for start in window_starts(length, size, size)]


def read_regions(pair: Pair, side: int, seed: int) -> list[RegionPair]:
    """Read a sample of bounded size from all over the cube, with room for crops of `side`."""
    cube = pair.cube
    ratio = pair.ratio
    random = np.random.default_rng(seed)
    size = max(side, min(_REGION_CROPS * side, math.isqrt(_MAX_VALUES // 8 // cube.bands)))
    strips, columns = _spans(cube.lines, size), _spans(cube.samples, size)
    max_regions = max(1, _MAX_VALUES // (size**2 * cube.bands))
    from_each = -(-max_regions // min(len(strips), _MAX_STRIPS))
    regions = []
    for strip in random.permutation(len(strips)):
        lines = strips[strip]
        taken = 0
        stored = cube.read(lines.start, lines.stop)
        fine = pair.pan.read(lines.start * ratio, lines.stop * ratio)
        for part in (columns[k] for k in random.permutation(len(columns))):
            values, valid = usable(cube, stored[:, :, part].transpose(0, 2, 1))
            under = fine[:, :, part.start * ratio : part.stop * ratio]
            pan, covered = usable(pair.pan, under.transpose(0, 2, 1))
            valid &= whole_cells(covered, ratio)
            if len(full_squares(valid, side)):
                regions.append(RegionPair(values, degraded(pan, ratio), valid))
                taken += 1
            if taken == from_each:
                break
        del stored, fine  # or two strips would be held at once
        if len(regions) >= max_regions:
            break
    return regions


def reduced(region: RegionPair, ratio: int) -> RegionPair:
    """Return the same ground, one scale down."""
    lines, samples = (side // ratio for side in region.valid.shape)
    whole = np.s_[: lines * ratio, : samples * ratio]
    valid = whole_cells(region.valid[whole], ratio)
    return RegionPair(
        degraded(region.values[whole], ratio), degraded(region.pan[whole], ratio), valid
    )


def _untrained(regions: Sequence[RegionPair], ratio: int, recipe: SharpenRecipe) -> Sharpener:
    cube = pooled_sample([TrainingScene(each.values, each.valid) for each in regions], _SAMPLE)
    pan = standardisation(pooled_sample([TrainingScene(r.pan, r.valid) for r in regions], _SAMPLE))
    mean = cube.values[0].mean(0, np.float64)
    varies = np.ptp(cube.values[0], axis=0) > 0
    # The unit is each band's peak, as in the loss. In deviations, a band of pure noise would
    # take a component to itself.
    peaks = np.where(varies, np.abs(cube.values[0]).max(0), 1).astype(np.float64)
    basis = whitening(cube, Normalisation(mean=tuple(mean), std=tuple(peaks)), _COMPONENTS).double()
    design = SharpenerDesign(len(basis), ratio, recipe.tile, recipe.width, recipe.depth)
    with seeded(recipe.seed):
        sharpener = Sharpener(design, len(mean))
    sharpener.mean[:] = torch.tensor([*mean, *(pan.mean or ())])
    sharpener.pan_deviation[...] = torch.tensor(pan.std)[0]
    sharpener.basis[:] = basis * torch.from_numpy(varies / peaks)
    sharpener.inverse[:] = torch.linalg.pinv(basis) * torch.from_numpy(varies * peaks)[:, None]
    return sharpener


def fit(
    subject: object,
    regions: Sequence[RegionPair],
    ratio: int,
    recipe: SharpenRecipe,
    perceptual: PerceptualLoss | None,
    device: torch.device,
) -> tuple[Sharpener, list[float]]:
    """Train a network. Return it in eval mode, with each step's loss."""
    if (side := recipe.tile * ratio) > _MAX_SIDE:
        cause = f"makes crops of {side} fine pixels, over the limit of {_MAX_SIDE}"
        raise SwathError("--tile", cause, f"Give {_MAX_SIDE // ratio} or less.")
    places = [full_squares(region.valid, side) for region in regions]
    counts = np.array([len(corners) for corners in places])
    if not counts.any():
        cause = f"has no square of {side} x {side} pixels with data to train on"
        raise SwathError(subject, cause, "Give a larger cube or a smaller --tile, or use mtf-glp.")
    sharpener = _untrained(regions, ratio, recipe)
    random = np.random.default_rng(recipe.seed)
    coarse = (reduced(region, ratio) for region in regions)
    gains = fit_gains((each.values, each.pan, each.valid) for each in coarse).gains
    peaks = np.max([np.abs(each.values[each.valid]).max(0) for each in regions], axis=0)
    units = torch.from_numpy(np.where(peaks > 0, peaks, 1)).to(device)
    sharpener.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    if perceptual:
        perceptual.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    blank = torch.zeros_like(units)
    if perceptual and (own := perceptual.normalise):
        # Bad bands are 0 here, which may be far from anything that the backbone has seen.
        blank = (-own.offset / own.gain).flatten() * torch.from_numpy(peaks == 0).to(device)

    def crop(index: int) -> tuple[Floats, Floats]:
        line, sample = random.choice(places[index])
        turn = int(random.integers(SYMMETRIES))
        window = np.s_[line : line + side, sample : sample + side]
        region = regions[index]
        return oriented(region.values[window], turn), oriented(region.pan[window], turn)

    def loss() -> Tensor:
        crops = map(crop, random.choice(len(regions), recipe.batch, p=counts / counts.sum()))
        reference, pan = map(np.stack, zip(*crops, strict=True))
        cube = degraded(reference, ratio)
        start = sharpened(cube, pan, gains, ratio)
        made = torch.from_numpy(start).to(device) + sharpener(cube, pan, start)
        wanted = torch.from_numpy(reference).to(device)
        total: Tensor = ((made - wanted).abs().mean((0, 1, 2)) / units).mean()
        if perceptual:
            images = ((image + blank).permute(0, 3, 1, 2) for image in (made, wanted))
            total = total + recipe.perceptual_weight * perceptual(*images)
        return total

    group = {"params": sharpener.parameters(), "lr": recipe.learning_rate}
    losses = optimise([group], loss, recipe.steps, "training")
    return sharpener.eval(), losses


def perceptual_for(checkpoint: PathLike, data: object, bands: int) -> PerceptualLoss:
    loss = PerceptualLoss(checkpoint)
    if loss.bands != bands:
        cause = f"takes {loss.bands} bands, but {data} has {bands}"
        fix = f"Make one for this cube: swath pretrain {data} --arch hyperkon-small -o backbone.pt"
        raise SwathError(checkpoint, cause, fix)
    return loss


def train_sharpener(
    data: PathLike,
    pan: PathLike,
    output: PathLike,
    *,
    recipe: SharpenRecipe | None = None,
    perceptual: PathLike | None = None,
    device: str = "auto",
) -> SharpenerReport:
    """Train a HyperTransformer on a cube and its panchromatic image alone, by Wald's protocol.

    Args:
        data: The cube.
        pan: One band of the same ground, 2 to 16 times as fine.
        output: A new .pt or .safetensors file, for `load_sharpener`.
        recipe: How to train.
        perceptual: A pre-trained HyperKon, to add its perceptual loss.
        device: "auto", "cpu" or "cuda".

    Raises:
        SwathError: `output` exists, the images do not fit or are too small, or training diverges.
    """
    started = time.perf_counter()
    recipe = recipe or SharpenRecipe()
    processor = choose_device(device)
    check_recipe(recipe)
    check_new(Path(output))
    with open_pair(data, pan) as pair:
        loss = perceptual_for(perceptual, data, pair.cube.bands) if perceptual else None
        checked_survey(pair)
        regions = read_regions(pair, recipe.tile * pair.ratio, recipe.seed)
    sharpener, losses = fit(data, regions, pair.ratio, recipe, loss, processor)
    sharpener.wavelengths_nm = pair.cube.wavelengths_nm
    save_sharpener(sharpener, output)
    seconds = time.perf_counter() - started
    return SharpenerReport(str(output), processor.type, len(losses), seconds, final_loss(losses))
