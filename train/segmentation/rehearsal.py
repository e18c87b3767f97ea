"""Made-up ground for the classes of `--init` that the labels lack, which it would soon forget."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...formats.model.spectra import KnownSpectra
from ...formats.normalisation import Floats, Normalisation
from ...formats.run.light import Light
from ...models import Checkpoint
from ..data.scene import TrainingScene
from .methods import TrainingData
from .supervised import predict

log = logging.getLogger(__name__)

_LINES = 16  # of the ground of one cluster


def with_rehearsal(
    data: TrainingData,
    init: Checkpoint,
    inherited: Mapping[int, int],
    names: tuple[str, ...],
    tile: int,
    light: Light | None,
) -> TrainingData:
    """Add ground drawn from the clusters of `init`, where it gives a class that is lacking.

    It is labelled in the light that `init` knows, and then put into the data's `light`.
    """
    lacking = {
        theirs: ours for ours, theirs in inherited.items() if not (data.labels == ours + 1).any()
    }
    if not lacking:
        return data
    labels = data.labels[:0]
    if init.spectra and init.normalisation:
        drawn = _drawn(init.spectra, init.normalisation, data.scene.valid.shape[1])
        scene = TrainingScene(drawn, np.ones(drawn.shape[:2], bool))
        numbers = np.zeros(init.classes + 1, np.uint8)
        numbers[np.add(list(lacking), 1)] = np.add(list(lacking.values()), 1)
        wanted = np.ones(scene.valid.shape, np.uint8)
        answers = numbers[predict(init.network, scene, init.normalisation, tile, wanted)]
        # About as many lines as the labels fill, so that the made-up ground does not outweigh them.
        lines = np.flatnonzero(answers.any(axis=1))
        most = max(np.count_nonzero(data.labels) // answers.shape[1], _LINES * len(lacking))
        lines = lines[:: -(-len(lines) // most) or 1]
        labels = answers[lines]
        values, valid, drawn = data.scene.values, data.scene.valid, drawn[lines]
        if light:
            drawn *= light.gain
            drawn += init.spectra.dark * (1 - light.gain) + light.offset
        if values.dtype.kind != "f":
            drawn = np.rint(drawn).clip(np.iinfo(values.dtype).min, np.iinfo(values.dtype).max)
        data = replace(
            data,
            scene=replace(
                data.scene,
                values=np.r_[values, drawn.astype(values.dtype)],
                valid=np.r_[valid, labels > 0],
            ),
            labels=np.r_[data.labels, labels],
            held_out=np.r_[data.held_out, 0 * labels],
        )
    outlooks = {True: "It rehearses them on made-up spectra", False: "It may well forget them"}
    for is_rehearsed, outlook in outlooks.items():
        if listed := [names[k] for k in lacking.values() if (k + 1 in labels) == is_rehearsed]:
            message = "--init: keeping %s, which the labels lack. %s; add a cube that has them"
            log.warning(message, ", ".join(listed), outlook)
    return data


def _drawn(spectra: KnownSpectra, normalisation: Normalisation, samples: int) -> Floats:
    """Draw some lines of each cluster."""
    shape = len(spectra.centres) * _LINES, samples
    noise = np.random.default_rng(0).standard_normal((*shape, len(spectra.scatter)))
    grouped = spectra.centres.repeat(_LINES, axis=0)[:, None] + noise @ spectra.scatter.T
    # Within a group, the bands take the shape of the mean spectrum.
    usual = np.array(normalisation.mean or np.mean(spectra.value_range, axis=0))
    apart = grouped - spectra.averaging() @ usual
    values: Floats = usual + apart[..., spectra.groups] * (spectra.groups >= 0)
    return values.astype(np.float32)
