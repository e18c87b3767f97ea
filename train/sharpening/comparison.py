"""`swath sharpen --compare`: every method scored by Wald's protocol, on ground held out."""

import math
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.cubes.cube import ArrayCube, Cube
from ...formats.cubes.opening import open_input
from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...metrics.image_quality import image_quality
from ...runtime.sharpening.glp import survey
from ...runtime.sharpening.grids import MAX_RATIO
from ...runtime.sharpening.pair import Mask, Pair, open_pair, usable, whole_cells
from ...runtime.sharpening.resampling import degraded
from ...runtime.sharpening.sharpener import Refiner, checked_survey, fine_blocks
from ..data.scene import TrainingScene
from ..optimisation.loop import choose_device
from ..optimisation.recipe import Recipe
from ..pretraining.contrastive import gallery
from ..pretraining.perceptual import PerceptualLoss
from ..pretraining.pretrainer import pretrain
from ..ranges import check_range
from .wald import (
    RegionPair,
    SharpenRecipe,
    check_recipe,
    fit,
    full_squares,
    perceptual_for,
    reduced,
)

RATIO = 4
_MAX_VALUES = 32 << 20
_VISIBLE_NM = 400, 700
_BACKBONE, _BACKBONE_TILE, _BACKBONE_BATCH = "hyperkon-small", 32, 8


def _middle(cube: Cube) -> tuple[slice, slice]:
    samples = min(cube.samples, math.isqrt(_MAX_VALUES // cube.bands))
    lines = min(cube.lines, 2 * samples, _MAX_VALUES // cube.bands // samples)
    top, left = (cube.lines - lines) // 2, (cube.samples - samples) // 2
    return slice(top, top + lines), slice(left, left + samples)


def _read(cube: Cube, window: tuple[slice, slice], scale: int = 1) -> tuple[Floats, Mask]:
    rows, columns = (slice(part.start * scale, part.stop * scale) for part in window)
    lines = [cube.read(k, k + 1)[0, :, columns].T.copy() for k in range(rows.start, rows.stop)]
    return usable(cube, np.stack(lines))


def _simulated(cube: Cube, bands: tuple[int, int] | None) -> RegionPair:
    """Read the cube's middle, with the mean of some bands as its panchromatic image."""
    centres = np.array(cube.wavelengths_nm or ())
    chosen = np.flatnonzero((centres >= _VISIBLE_NM[0]) & (centres <= _VISIBLE_NM[1]))
    if bands:
        if not 0 <= bands[0] < bands[1] <= cube.bands:
            fix = f"Give START:STOP within 0:{cube.bands}."
            raise SwathError("--pan-bands", f"is {bands[0]}:{bands[1]}", fix)
        chosen = np.arange(*bands)
    if not len(chosen := np.setdiff1d(chosen, cube.bad_bands)):
        cause = "lists no good visible band from which to make a panchromatic image"
        raise SwathError(cube.path, cause, "Give PAN, or choose bands with --pan-bands START:STOP.")
    values, valid = _read(cube, _middle(cube))
    return RegionPair(values, values[..., chosen].mean(2, keepdims=True), valid)


def _measured(pair: Pair) -> RegionPair:
    checked_survey(pair)
    window = _middle(pair.cube)
    ratio = pair.ratio
    values, valid = _read(pair.cube, window)
    pan, covered = _read(pair.pan, window, ratio)
    valid &= whole_cells(covered, ratio)
    return RegionPair(values, degraded(pan, ratio), valid)


def halves(whole: RegionPair, ratio: int) -> tuple[RegionPair, RegionPair]:
    """Halve the longer side into training and test ground, a coarse pixel or more apart."""
    sides = whole.valid.shape
    axis = int(sides[1] >= sides[0])
    length = max(0, sides[axis] - ratio) // (2 * ratio) * ratio
    across = slice(sides[1 - axis] // ratio * ratio)
    ends = slice(length), slice(sides[axis] - length, None)
    first, second = ((across, end) if axis else (end, across) for end in ends)
    return tuple(RegionPair(*(x[part] for x in vars(whole).values())) for part in (first, second))  # type: ignore[return-value]


def _restored(path: Path, test: RegionPair, ratio: int, method: str | Refiner) -> Floats:
    """Return what `swath sharpen` makes of the degraded ground."""
    coarse = degraded(test.values, ratio)
    lines, samples = test.valid.shape
    coarse[whole_cells(~test.valid, ratio)] = np.nan
    pan = np.where(test.valid[..., None], test.pan, np.float32("nan"))
    pair = Pair(ArrayCube(path, "memory", coarse), ArrayCube(path, "memory", pan))
    result = np.empty((lines, samples, coarse.shape[2]), np.float32)
    for block, values in fine_blocks(pair, survey(pair), method):
        corner = result[block.line * ratio :, block.sample * ratio :]
        corner[: values.shape[0], : values.shape[1]] = values
    return result


def _pretrained(ground: RegionPair, folder: Path, recipe: SharpenRecipe, device: str) -> Path:
    """Pre-train a backbone on the training ground only, for about half as many steps."""
    np.save(folder / "ground.npy", np.where(ground.valid[..., None], ground.values, np.nan))
    tiles = math.prod(-(-side // _BACKBONE_TILE) for side in ground.valid.shape)
    epochs = max(1, round(recipe.steps * _BACKBONE_BATCH / tiles / 2))
    own = Recipe(epochs=epochs, batch=_BACKBONE_BATCH, tile=_BACKBONE_TILE, seed=recipe.seed)
    output = folder / "backbone.pt"
    pretrain(folder / "ground.npy", output, arch=_BACKBONE, recipe=own, device=device)
    return output


def compare_sharpening(
    data: PathLike,
    pan: PathLike | None = None,
    *,
    ratio: int | None = None,
    pan_bands: tuple[int, int] | None = None,
    recipe: SharpenRecipe | None = None,
    perceptual: PathLike | None = None,
    seeds: int = 1,
    device: str = "auto",
) -> dict[str, Any]:
    """Score bicubic, MTF-GLP and the network, without and with HyperKon's loss.

    The networks learn from one half of the cube, and all are scored on the other. Where that half
    is large enough, one more learns from its degraded form, as `train_sharpener` must.

    Args:
        data: The cube. Of a large one, the middle 32 M values are used.
        pan: Its panchromatic image. Without one, the mean of some bands stands in.
        ratio: Without `pan`: by how much to sharpen; by default 4.
        pan_bands: Without `pan`: start and stop of those bands; by default 400 to 700 nm.
        recipe: How to train.
        perceptual: A HyperKon for the loss; by default one is pre-trained on the training half.
        seeds: How many times to train each network.
        device: "auto", "cpu" or "cuda".

    Returns:
        `ratio`, `training_pixels`, `test_pixels`, the test half's `peak`, and `methods`: for each
        name, a list with the fields of `swath.metrics.image_quality` for each seed.

    Raises:
        SwathError: The images or settings do not fit, or the cube is too small to halve.
    """
    recipe = recipe or SharpenRecipe()
    processor = choose_device(device)
    check_recipe(recipe)
    check_range("seeds", seeds, minimum=1)
    if pan and (ratio or pan_bands):
        raise SwathError(pan, "sets the ratio and the bands", "Leave out --ratio and --pan-bands.")
    ratio = RATIO if ratio is None else ratio
    check_range("ratio", ratio, minimum=2, maximum=MAX_RATIO)
    if pan:
        with open_pair(data, pan) as pair:
            cube = pair.cube
            whole = _measured(pair)
            ratio = pair.ratio
    else:
        with open_input(data) as cube:
            whole = _simulated(cube, pan_bands)
    training, test = halves(whole, ratio)
    if min(test.valid.shape) < (side := recipe.tile * ratio) or not test.valid.any():
        cause = f"is too small to halve: each half needs {side} x {side} pixels with data"
        raise SwathError(data, cause, "Give a larger cube or a smaller --tile.")
    scene = TrainingScene(training.values, training.valid)
    if not perceptual and len(gallery([scene], _BACKBONE_TILE)) < 2:
        cause = "is too small to pre-train a backbone on half of it"
        raise SwathError(data, cause, "Give a larger cube, or a backbone with --perceptual.")
    with tempfile.TemporaryDirectory() as folder:
        backbone = perceptual or _pretrained(training, Path(folder), recipe, device)
        loss = perceptual_for(backbone, data, cube.bands)
    good = np.setdiff1d(np.arange(cube.bands), cube.bad_bands)
    reference = test.values[test.valid][:, good]

    def scores(method: str | Refiner) -> dict[str, float | None]:
        made = _restored(cube.path, test, ratio, method)[test.valid][:, good]
        found = asdict(image_quality(made, reference, ratio))
        return {name: value if math.isfinite(value) else None for name, value in found.items()}

    def trained(
        ground: RegionPair, with_loss: PerceptualLoss | None
    ) -> list[dict[str, float | None]]:
        recipes = (replace(recipe, seed=recipe.seed + k) for k in range(seeds))
        return [scores(fit(data, [ground], ratio, r, with_loss, processor)[0]) for r in recipes]

    methods = {name: [scores(name)] for name in ("bicubic", "mtf-glp")}
    methods["hypertransformer"] = trained(training, None)
    if len(full_squares((coarse := reduced(training, ratio)).valid, side)):
        methods["hypertransformer, one scale down"] = trained(coarse, None)
    methods["hypertransformer + perceptual"] = trained(training, loss)
    return {
        "ratio": ratio,
        "training_pixels": int(training.valid.sum()),
        "test_pixels": len(reference),
        "peak": float(np.abs(reference).max()),
        "methods": methods,
    }
