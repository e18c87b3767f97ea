"""Refits a network for other light without labels: its own answers stand in for them."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...calib.light.tolerance import bearable_extremes
from ...formats.errors import SwathError
from ...models.loading.checkpoint import Checkpoint
from ...models.segmentation.architectures import architecture
from ...runtime.light.changes import BandAxis
from ..data.labels import LabelMap
from ..data.light import Relighting
from ..data.scene import TrainingScene
from ..optimisation.journal import Journal
from ..optimisation.recipe import Recipe, with_defaults
from ..segmentation.methods import TrainingData, teaching_for
from ..segmentation.other_light import (
    LightScore,
    describe_scenes,
    light_unlike,
    scores_in_other_light,
    with_tolerance,
)
from ..segmentation.start import Start
from ..segmentation.supervised import fit, predict
from .classifiers import ClassifierTeacher
from .report import ShrunkLight
from .teachers import DistillationData

log = logging.getLogger(__name__)

_RATE = 4e-3


def check_light(data: DistillationData, subject: object, refitting: bool) -> None:
    """Warn if the data is in a light that harms the teacher, or raise SwathError if `refitting`."""
    teacher = data.teacher
    if not isinstance(teacher, ClassifierTeacher):
        return
    if (found := light_unlike(teacher.checkpoint, data.seen)) and found.is_harmful:
        if refitting:
            fix = (
                "Give --calib a cube in the network's own light, since its answers are the labels."
            )
            raise SwathError(subject, found.cause, fix)
        log.warning("%s: %s, so the copy learns wrong answers", subject, found.cause)


def refitted_for_light(data: DistillationData, steps: int, seed: int) -> Checkpoint:
    """Train a copy of the teacher as `swath train` would, on the classes that it gives."""
    teacher = data.teacher
    assert isinstance(teacher, ClassifierTeacher)
    original, loader = teacher.checkpoint, teacher.loader
    scene, labels = _answered(teacher, data.seen)
    inputs = TrainingData(
        scene,
        loader.normalisation,
        labels,
        original.classes,
        held_out=np.zeros_like(labels),
        relighting=Relighting.of([scene], original.wavelengths_nm),
        teaching=teaching_for(labels),
    )
    outputs = range(original.classes)
    start = Start(
        architecture(original.arch),
        original,
        inherited=dict(zip(outputs, outputs, strict=True)),
        forgets_light=True,
    )
    recipe = with_defaults(Recipe(tile=loader.tile, seed=seed, learning_rate=_RATE))
    nothing = scene.part(np.s_[:0, :]), labels[:0]
    with tempfile.TemporaryDirectory(prefix="swath-shrink-") as scratch:
        journal = Journal(Path(scratch, "light.pt"), {})
        network, _ = fit(start, inputs, nothing, recipe, loader.device, journal, steps)
    return replace(original, network=network)


def taught_by(data: DistillationData, refitted: Checkpoint | None) -> DistillationData:
    """Return the data with the teacher to prune. One that bears other light teaches in that too."""
    teacher = data.teacher
    if not isinstance(teacher, ClassifierTeacher):
        return data
    spectra = teacher.checkpoint.spectra
    if not (refitted or (spectra and spectra.tolerance and bearable_extremes(spectra.tolerance))):
        return data
    relighting = Relighting.of(data.seen, teacher.checkpoint.wavelengths_nm)
    loader = replace(teacher.loader, relighting=relighting)
    return replace(data, teacher=ClassifierTeacher(refitted or teacher.checkpoint, loader))


def with_spectra(data: DistillationData, shrunk: Checkpoint) -> Checkpoint:
    """Give a changed network its description, with the tolerance that it has now."""
    loader = data.teacher.loader
    if (spectra := shrunk.spectra or describe_scenes(data.seen)) is None:
        return shrunk
    axis = BandAxis(shrunk.bands, shrunk.wavelengths_nm)
    measured = with_tolerance(
        spectra, shrunk.network, loader.normalisation, loader.tile, data.seen, axis
    )
    return replace(shrunk, spectra=measured)


def _answered(
    teacher: ClassifierTeacher, regions: list[TrainingScene]
) -> tuple[TrainingScene, LabelMap]:
    """Lay the regions one below the other, an empty line apart, with the teacher's classes."""
    loader = teacher.loader
    width = max(region.valid.shape[1] for region in regions)
    values, labels = [], []
    for region in regions:
        wanted = region.valid.astype(np.uint8)
        classes = predict(teacher.network, region, loader.normalisation, loader.tile, wanted)
        padding = (0, 1), (0, width - classes.shape[1])
        labels.append(np.pad(classes, padding))
        values.append(np.pad(region.with_nan(), (*padding, (0, 0))))
    answers = np.concatenate(labels)
    return TrainingScene(np.concatenate(values), answers > 0), answers


def light_figures(data: DistillationData, shrunk: Checkpoint) -> tuple[ShrunkLight, ...]:
    """Score the original and its copy under each change: on the labels, or else on agreement."""
    teacher = data.teacher
    assert isinstance(teacher, ClassifierTeacher)
    loader = teacher.loader
    test = (data.truth[1], data.truth[0]) if data.truth else _answered(teacher, data.scored)
    axis = BandAxis(shrunk.bands, shrunk.wavelengths_nm)
    dark = shrunk.spectra.dark if shrunk.spectra else 0.0
    scores: list[tuple[LightScore, ...]] = [
        scores_in_other_light(network, loader.normalisation, loader.tile, test, axis, dark)
        for network in (teacher.network, shrunk.network)
    ]
    return tuple(ShrunkLight(a.change, (a.oa, b.oa)) for a, b in zip(*scores, strict=True))
