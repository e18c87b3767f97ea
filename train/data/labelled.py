"""A cube and its labels, read and checked for training."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...formats.cubes.opening import open_input
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from .labels import LabelMap, read_labels
from .presets import Preset
from .scene import TrainingScene, read_scene
from .splits import Window
from .survey import Survey

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Labelled:
    scene: TrainingScene
    truth: LabelMap
    class_names: tuple[str, ...]
    wavelengths_nm: tuple[float, ...] | None
    windows: list[Window] | None
    """The parts of the scene to train, validate and test on, for a preset or test cubes."""
    bad_bands: tuple[int, ...] = ()


def _class_names(
    source: PathLike, labels: LabelMap, given: Sequence[str] | None, stored: Sequence[str]
) -> tuple[str, ...]:
    classes = int(labels.max())
    if given and len(given) != classes:
        cause = f"has labels up to {classes}, but {len(given)} class names were given"
        raise SwathError(source, cause, f"Give one name for each label from 1 to {classes}.")
    names = tuple(given or stored)[:classes]
    return names + tuple(f"class {k + 1}" for k in range(len(names), classes))


def read_labelled(
    data: PathLike,
    labels: PathLike,
    ignore: int,
    class_names: Sequence[str] | None,
    preset: Preset | None,
) -> Labelled:
    with open_input(data) as cube:
        windows = bands = None
        wavelengths = cube.wavelengths_nm
        if preset:
            windows, bands = preset.windows(cube), preset.bands(cube)
            wavelengths = preset.wavelengths_nm
            ignore = ignore or len(preset.colours)
        colours = preset.colours if preset else None
        truth, stored = read_labels(labels, cube, ignore, colours, order=class_names or ())
        names = _class_names(labels, truth, class_names, preset.class_names if preset else stored)
        scene = read_scene(cube, bands=bands)
        bad_bands = () if preset else cube.bad_bands
    return _checked(Labelled(scene, truth, names, wavelengths, windows, bad_bands), data, labels)


def from_survey(
    survey: Survey, subject: object, labels: PathLike, class_names: Sequence[str] | None
) -> Labelled:
    """Check several cubes' blocks. Test cubes get a window of their own."""
    windows = None
    if survey.test_from < len(survey.truth):
        first = survey.test_from
        windows = [np.s_[:first, :], np.s_[:0, :], np.s_[first:, :]]
    names = _class_names(labels, survey.truth, class_names, survey.names)
    found = Labelled(
        survey.scene, survey.truth, names, survey.wavelengths_nm, windows, survey.bad_bands
    )
    return _checked(found, subject, labels)


def _checked(given: Labelled, data: object, labels: PathLike) -> Labelled:
    scene, truth, windows = given.scene, given.truth, given.windows
    if not truth[scene.valid].any():
        fix = "If some bands are missing everywhere, mark them in the header's bbl list."
        raise SwathError(data, "has no data at any labelled pixel", fix)
    if lost := np.count_nonzero(truth[~scene.valid]):
        log.warning("%s: leaving out %d labelled pixels that have no data", data, lost)
        truth[~scene.valid] = 0
    trained = truth[windows[0]] if windows else truth
    if len(np.unique(trained[trained > 0])) < 2:
        fix = "Label at least two, from 1 up: 0 means unlabelled, not background."
        raise SwathError(labels, "has only one class to train on", fix)
    return given
