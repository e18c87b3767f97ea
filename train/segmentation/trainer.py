"""`swath train`: from a cube and its labels to a checkpoint."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...formats.errors import SwathError
from ...formats.new_file import check_new, new_file
from ...formats.paths import PathLike
from ...metrics.semantic import Scores, score
from ...models import Checkpoint, load_checkpoint, save_checkpoint
from ...models.segmentation.architectures import architecture
from ...runtime.light.changes import BandAxis
from ..data.labelled import from_survey, read_labelled
from ..data.light import Relighting
from ..data.presets import preset_named
from ..data.scene import TrainingScene
from ..data.splits import AUTO, Split
from ..data.survey import cube_paths, read_survey
from ..optimisation.journal import FORMAT_VERSION as JOURNAL_VERSION
from ..optimisation.journal import (
    Journal,
    check_outputs,
    digest,
    first_version_weights,
    saved_version,
)
from ..optimisation.loop import choose_device, final_loss
from ..optimisation.recipe import (
    EarlierRecipe,
    Recipe,
    check_recipe,
    fitted_to,
    settings_of,
    with_defaults,
)
from .baselines import Baselines, GapScores, scikit_learn
from .classes import matched_classes
from .division import check_survey_split, divided, spread_targets
from .methods import TrainingData, teaching_for
from .other_light import (
    LightScore,
    describe_scenes,
    light_unlike,
    scores_in_other_light,
    with_tolerance,
)
from .rehearsal import with_rehearsal
from .start import Start
from .supervised import fit, predict
from .teacher import AS_RELEASED

log = logging.getLogger(__name__)

_BEFORE_LIGHT = 2  # the version of a journal whose run goes on with the recipe that it began with


@dataclass(frozen=True)
class TrainReport:
    """What `train` did: `steps` with `arch` on `training_pixels`, in `seconds` on `device`.

    `checkpoint`, `curve` and `test_labels` are the paths written; several cubes get no file of
    test labels. `split` is its kind, the preset, or "test cubes".
    `validation` is scored like `test`.
    """

    checkpoint: str
    arch: str
    device: str
    steps: int
    seconds: float
    loss: float
    """Mean of the last tenth of the steps."""
    curve: str
    split: str
    training_pixels: int
    validation: Scores | None
    test_labels: str | None
    test: Scores | None
    """FP32 on tiles, on the held-out labels; None if there are none."""
    baselines: tuple[GapScores, ...] = ()
    """Its overall accuracy beside two baselines', on all those labels and then at wider gaps."""
    other_light: tuple[LightScore, ...] = ()
    """Its overall accuracy on those labels under each of some simulated changes."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def held_out_path(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.stem}.test_labels.npy")


def train(
    data: PathLike | Sequence[PathLike],
    labels: PathLike,
    output: PathLike,
    *,
    arch: str | None = None,
    recipe: Recipe | None = None,
    split: Split | None = None,
    preset: str | None = None,
    init: PathLike | None = None,
    freeze: bool = False,
    resume: bool = False,
    scale: float | None = None,
    ignore: int = 0,
    class_names: Sequence[str] | None = None,
    device: str = "auto",
    baselines: bool = True,
    test_cubes: PathLike | Sequence[PathLike] = (),
) -> TrainReport:
    """Train on a share of the labels; save the checkpoint, and the test labels beside it.

    Args:
        data: A cube; or several, or folders of them, which have map info.
        labels: A label map, in which 0 is unlabelled, or shapes on the ground.
        output: A new .pt or .safetensors file.
        arch: A name from `list_models`.
        recipe: How to train.
        split: Which labels to hold out.
        preset: "aerorit", for that paper's bands, split and schedule.
        init: A trained or pre-trained checkpoint to start from.
        freeze: Leave its encoder as it is.
        resume: Go on with an interrupted run, if there is one.
        scale: Clip to 0..`scale` and divide by it, in place of per-band z-scores.
        ignore: Another label to leave out.
        class_names: Of labels 1, 2, ...; by default the label file's.
        device: "auto", "cpu" or "cuda".
        baselines: Also score an SVM, and a copy of the nearest training label, on the same split.
        test_cubes: Flight lines to hold out whole, in place of a share of the labels.

    Raises:
        SwathError: An output exists, the inputs or settings do not fit, or training diverges.
    """
    started = time.perf_counter()
    output = Path(output)
    processor = choose_device(device)
    protocol = preset_named(preset) if preset else None
    if protocol and split:
        fix = "Leave out --split, --train-fraction, --validation, --block and --gap."
        raise SwathError(f"--preset {preset}", "has its own split", fix)
    earlier = load_checkpoint(init, arch, pretrained=True) if init else None
    arch = earlier.arch if earlier else arch
    split = split or Split()
    if protocol:
        arch, recipe = arch or protocol.arch, recipe or protocol.recipe
        scale = scale or protocol.scale
    if arch is None:
        raise SwathError("train", "needs a network", "Give --arch NAME, --init FILE or --preset.")
    resumed_weights = first_version_weights(output) if resume else {}
    version = _BEFORE_LIGHT if isinstance(recipe, EarlierRecipe) else JOURNAL_VERSION
    version = (saved_version(output) if resume else None) or version
    start = Start(architecture(arch), earlier, freeze, resumed_weights)
    recipe = recipe or Recipe()
    from_first_release = bool(resumed_weights)
    recipe, split = _as_begun(recipe, split, version, from_first_release)
    recipe = with_defaults(recipe, tuning=earlier is not None)
    check_recipe(recipe, start.known.multiple, scale)
    start.check_settings(init, recipe, scale)
    check_outputs(output, resume)
    check_new(held_out_path(output))
    if baselines:
        scikit_learn()

    cubes, tested = cube_paths(data), cube_paths(test_cubes)
    subject = cubes[0] if cubes else "train"
    if is_survey := len(cubes) != 1 or bool(tested):
        check_survey_split(preset, split, bool(tested))
        survey = read_survey(
            cubes, tested, labels, ignore, class_names or (), recipe.tile, recipe.seed
        )
        given = from_survey(survey, subject, labels, class_names)
    else:
        given = read_labelled(subject, labels, ignore, class_names, protocol)
    if version > _BEFORE_LIGHT:
        classes = matched_classes(
            earlier, given.class_names, given.truth, bool(class_names or protocol)
        )
        given = replace(given, class_names=classes.names, truth=classes.truth)
        start = replace(start, inherited=classes.inherited)
    scene, names, wavelengths = given.scene, given.class_names, given.wavelengths_nm
    bands = scene.values.shape[2]
    start.check_bands(subject, bands, wavelengths)
    if scale and np.mean(scene.values[given.truth > 0] > scale) > 0.25:
        log.warning("%s: over a quarter of its values are clipped at --scale %g", subject, scale)
    recipe = fitted_to(recipe, max(given.truth.shape), start.known.multiple)
    split, (training, validation, test) = divided(given, split, recipe, bool(tested))
    held_out = validation.labels | test.labels
    seen = scene
    if split.kind != "random" and recipe.method == "transfer":
        # As in flight, the test's spectra are new too.
        seen = TrainingScene(scene.values, scene.valid & (held_out == 0), scene.ignore_value)
    normalisation = start.normalisation(seen.part(training.window) if tested else seen, scale)
    seen = seen.part(training.window)
    targets = spread_targets(training, held_out, recipe.spread, from_first_release) * seen.valid
    inputs = TrainingData(
        seen,
        normalisation,
        targets,
        len(names),
        held_out[training.window],
        relighting=Relighting.of([seen], wavelengths) if recipe.other_light else None,
        teaching=teaching_for(training.labels) if version > _BEFORE_LIGHT else AS_RELEASED,
    )
    unlike = light_unlike(earlier, [seen]) if earlier else None
    if unlike and unlike.is_harmful:
        log.warning("%s: %s. The tuned network will know the new light", subject, unlike.cause)
    if earlier and start.inherited:
        light = unlike.light if unlike else None
        inputs = with_rehearsal(inputs, earlier, start.inherited, names, recipe.tile, light)
    settings = settings_of(recipe, version)
    settings |= {"arch": arch, "freeze": freeze, "scale": scale}
    settings["the data"] = digest(scene.values)
    settings["the labels or their split"] = digest(training.labels, validation.labels, test.labels)
    settings["init"] = earlier and digest(*(t.detach() for t in earlier.network.parameters()))
    journal = Journal(output, settings)
    network, losses = fit(start, inputs, validation.within(scene), recipe, processor, journal)
    axis = BandAxis(bands, wavelengths)
    if spectra := describe_scenes([inputs.scene], given.bad_bands):
        spectra = with_tolerance(spectra, network, normalisation, recipe.tile, [seen], axis)
    checkpoint = Checkpoint(
        network,
        arch,
        bands,
        classes=len(names),
        class_names=names,
        wavelengths_nm=wavelengths,
        normalisation=normalisation,
        tile=recipe.tile,
        spectra=spectra,
    )
    save_checkpoint(checkpoint, output)
    if has_test_labels := test.labels.any() and not is_survey:
        with new_file(held_out_path(output)) as file:
            np.save(file, test.labels)
    curve = journal.close()
    scores: list[Scores | None] = []
    for part in validation, test:
        there, truth = part.within(scene)
        prediction = np.zeros_like(part.labels)
        prediction[part.window] = predict(network, there, normalisation, recipe.tile, truth)
        scores.append(score(prediction, part.labels) if truth.any() else None)
    beside: tuple[GapScores, ...] = ()
    if baselines and test.labels.any():
        beside = Baselines(scene, training.labels, test.labels, split).beside(prediction)
        beside = (replace(beside[0], gap=None, nearest_label=None),) if is_survey else beside
    relit: tuple[LightScore, ...] = ()
    if spectra and test.labels.any():
        relit = scores_in_other_light(
            network, normalisation, recipe.tile, test.within(scene), axis, spectra.dark
        )
    return TrainReport(
        checkpoint=str(output),
        arch=arch,
        device=processor.type,
        steps=len(losses),
        seconds=time.perf_counter() - started,
        loss=final_loss(losses),
        curve=str(curve),
        split="test cubes" if tested else preset or split.kind,
        training_pixels=int(np.count_nonzero(training.labels)),
        validation=scores[0],
        test_labels=str(held_out_path(output)) if has_test_labels else None,
        test=scores[1],
        baselines=beside,
        other_light=relit,
    )


def _as_begun(
    recipe: Recipe, split: Split, version: int, from_first_release: bool
) -> tuple[Recipe, Split]:
    """Return the settings with which a run goes on that an earlier release began."""
    if from_first_release:
        log.info("Release 0.1.0 began this run, so it keeps that release's method and split")
        recipe = replace(recipe, method="plain")
        split = replace(split, kind="random") if split.kind == AUTO else split
    elif version == _BEFORE_LIGHT:
        if recipe.other_light:
            log.info("An earlier release began this run, so it does not train for other light")
        recipe = replace(recipe, other_light=False)
    return recipe, split
