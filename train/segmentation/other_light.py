"""How a trained network fares in other light, and what its checkpoint keeps of that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import nn

from ...calib.light.comparing import OtherLight, other_light_in
from ...calib.light.describing import PIXELS, describe
from ...calib.light.tolerance import measure_tolerance
from ...formats.model.spectra import KnownSpectra
from ...formats.normalisation import Floats, Normalisation
from ...metrics.semantic import score
from ...models import Checkpoint
from ...runtime.light.changes import BandAxis, Change
from ..data.crops import as_batch
from ..data.labels import LabelMap
from ..data.scene import TrainingScene, cut, pooled_sample
from ..data.unlabelled import grid_crops
from .supervised import predict

_TRIED_PIXELS = 1 << 14


@dataclass(frozen=True)
class LightScore:
    """The overall accuracy `oa` on the test pixels under a simulated `change`, given in words."""

    change: str
    oa: float


def usual_changes(axis: BandAxis) -> dict[str, Change]:
    """Return the changes that a score is reported under, by name."""
    shift = 2.0 if axis.unit == "nm" else 0.2
    changes = {f"gain {gain}": Change(gain=gain) for gain in (0.7, 1.4)}
    changes |= {f"tilt {tilt:+.0%}": Change(tilt=tilt) for tilt in (-0.15, 0.15)}
    changes |= {f"shift {s:+g} {axis.unit}": Change(shift=s) for s in (-shift, shift)}
    return changes | {"cast shadow": Change(shadow=1)}


def scores_in_other_light(
    network: nn.Module,
    normalisation: Normalisation,
    tile: int,
    test: tuple[TrainingScene, LabelMap],
    axis: BandAxis,
    dark: float,
) -> tuple[LightScore, ...]:
    scene, truth = test
    found = []
    for name, change in usual_changes(axis).items():
        relight = partial(change.apply, axis=axis, dark=dark)
        prediction = predict(network, scene, normalisation, tile, truth, relight)
        found.append(LightScore(name, score(prediction, truth).oa))
    return tuple(found)


def describe_scenes(
    scenes: Sequence[TrainingScene], bad_bands: Sequence[int] = ()
) -> KnownSpectra | None:
    pixels: Floats = pooled_sample(scenes, PIXELS).values[0].astype(np.float32)
    return describe(pixels, {*bad_bands, *np.flatnonzero(np.isnan(pixels).any(axis=0)).tolist()})


def light_unlike(checkpoint: Checkpoint, scenes: Sequence[TrainingScene]) -> OtherLight | None:
    """Return how the light of `scenes` differs from that which a checkpoint knows, if it does."""
    if checkpoint.spectra is None:
        return None
    axis = BandAxis(checkpoint.bands, checkpoint.wavelengths_nm)
    return other_light_in(pooled_sample(scenes, PIXELS).values[0], checkpoint.spectra, axis)


@torch.no_grad()
def with_tolerance(
    spectra: KnownSpectra,
    network: nn.Module,
    normalisation: Normalisation,
    tile: int,
    scenes: Sequence[TrainingScene],
    axis: BandAxis,
) -> KnownSpectra:
    """Measure the network's tolerance on the few tiles of `scenes` that hold most data."""
    crops = grid_crops(scenes, tile)
    crops = [crops[k] for k in np.random.default_rng(0).permutation(len(crops))]
    crops.sort(key=lambda each: -int(cut(each.region.valid, each.line, each.sample, tile).sum()))
    tiles = [
        c.region.tile(c.line, c.sample, tile) for c in crops[: max(_TRIED_PIXELS // tile**2, 1)]
    ]
    valid = np.array([cut(each.valid, 0, 0, tile) for each in tiles])
    device = next(network.parameters()).device

    def classes(change: Change) -> np.ndarray[tuple[int, ...], np.dtype[np.int64]]:
        relight = partial(change.apply, axis=axis, dark=spectra.dark)
        batch = as_batch([each.changed(relight).crop(0, 0, tile, normalisation) for each in tiles])
        return np.asarray(network(batch.to(device)).argmax(1).cpu().numpy()[valid])

    before = classes(Change())
    tolerance = measure_tolerance(lambda change: float(np.mean(classes(change) != before)), axis)
    return replace(spectra, tolerance=tolerance)
