"""`swath shrink`: prune until a measured budget is met, then distil, all without labels."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import nn

from ...formats.errors import SwathError
from ...formats.model.folder import Continuous, Model
from ...formats.new_file import check_new
from ...formats.paths import PathLike
from ...metrics.semantic import score
from ...models.loading.checkpoint import Checkpoint
from ...models.loading.look_ahead import LookAhead
from ..data.light import MIN_STEPS
from ..optimisation.loop import choose_device
from ..segmentation.supervised import predict
from .classifiers import ClassifierTeacher
from .detectors import refuse_pixel_options
from .pruning.channels import trace_channels
from .pruning.ladder import Candidate
from .relighting import check_light, light_figures, refitted_for_light, taught_by, with_spectra
from .report import ShrinkReport, ShrunkContinuous
from .search import Budget
from .speed import Speed, Stopwatch, save
from .student import Students
from .teachers import DistillationData, cube_files, read_distillation_data, read_original
from .windows import options_within

log = logging.getLogger(__name__)

DEFAULT_STEPS = 600
_SEARCH_ROUNDS, _FINAL_ROUNDS = 5, 9


def shrink(
    checkpoint: PathLike,
    output: PathLike,
    *,
    calib: PathLike | Sequence[PathLike],
    line_rate: float | None = None,
    speedup: float | None = None,
    look_ahead: int | None = None,
    width: int = 1600,
    scale: float | None = None,
    mean_std: PathLike | None = None,
    tile: int | None = None,
    config: PathLike | None = None,
    fold_gates: bool | None = None,
    labels: PathLike | None = None,
    steps: int = DEFAULT_STEPS,
    backend: str = "auto",
    device: str = "auto",
    seed: int = 0,
    other_light: bool = False,
) -> ShrinkReport:
    """Make a faster copy of a network, or one that waits less, and distil it without labels.

    Args:
        checkpoint: The original: any network or detector that Swath can train.
        output: A new .pt or .safetensors file.
        calib: Real cubes, or folders of them.
        line_rate: Lines a second to sustain in INT8 on this machine.
        speedup: Or how many times the original's speed.
        look_ahead: With either or alone: the most lines that continuous mode may look ahead.
        width: Samples a line.
        scale: Clip input to 0..`scale`, then divide by it.
        mean_std: Or a JSON file of each band's "mean" and "std".
        tile: Pixels on a side of the training crops; by default the checkpoint's, or 64.
        config: A detector's MMDetection config, or torchvision's settings.
        fold_gates: For a detector, as in `export`.
        labels: Of the one cube, used only to report accuracy.
        steps: Of distillation.
        backend: The one to time.
        device: Where to distil: "auto", "cpu" or "cuda".
        seed: For the crops.
        other_light: With a budget or alone: first refit a segmentation network for other light.

    Raises:
        SwathError: `output` exists, the inputs do not fit, no width is fast enough, or the
            convolutions alone look further ahead.
    """
    has_other_aim = look_ahead is not None or other_light
    needs_no_budget = has_other_aim and line_rate is None and speedup is None
    budget = None if needs_no_budget else Budget(line_rate, speedup)
    processor = choose_device(device)
    source = Path(checkpoint)
    paths = cube_files(calib, labels)
    if min(steps, seed, look_ahead or 0) < 0 or width < 1:
        fix = "Check --steps, --seed, --look-ahead and --width."
        raise SwathError("shrink", "got a negative number", fix)
    if other_light and steps < MIN_STEPS:
        raise SwathError(
            "--steps", f"is {steps}, too few for --other-light", f"Give {MIN_STEPS} or more."
        )
    check_new(Path(output))
    original = read_original(source, config, fold_gates, tile)
    earlier = None
    if isinstance(original, Checkpoint):
        earlier = original.look_ahead
    else:
        refuse_pixel_options(source, labels, look_ahead)
        if other_light:
            raise SwathError(
                source, "is a detector, which --other-light is not for", "Leave it out."
            )
    data = read_distillation_data(
        source,
        original,
        paths,
        scale=scale,
        mean_std=mean_std,
        labels=labels,
        device=processor,
        seed=seed,
    )
    lines = earlier.lines if earlier and look_ahead is None else look_ahead
    options = None if lines is None else options_within(source, original.tile, earlier, lines)

    check_light(data, paths[0], other_light)
    teacher = data.teacher
    taught = taught_by(data, refitted_for_light(data, steps, seed) if other_light else None)
    students = Students(taught, steps, seed)
    geometry = students.best_of(options.fitting) if options else None
    gates = LookAhead.of(geometry) if geometry else None
    new_gates = bool(options and (geometry != options.present or other_light))
    with tempfile.TemporaryDirectory(prefix="swath-shrink-") as scratch:
        scene = None if isinstance(original, Checkpoint) else data.seen[0].values
        stopwatch = Stopwatch(Path(scratch), paths, width, backend, scene)
        exported = stopwatch.export(teacher.checkpoint)
        candidate = None
        if budget:
            candidate = _choose_candidate(
                source, budget, data, students, gates, stopwatch, exported
            )
        student = taught.teacher.network
        if candidate or new_gates:
            student = students.distilled(candidate, gates)
        elif not other_light:
            enough = "fast enough" if budget else "within that look-ahead"
            log.info("%s is already %s; its weights are left as they are", source, enough)
        shrunk = teacher.checkpoint_with(student, gates)
        if isinstance(shrunk, Checkpoint) and student is not teacher.network:
            shrunk = with_spectra(data, shrunk)
        save(shrunk, output)
        speed = stopwatch.compare(exported, stopwatch.export(shrunk), _FINAL_ROUNDS)

    before = students.channels
    after = trace_channels(student, students.image)
    continuous = None
    if options and geometry:
        continuous = _continuous(data, student, options.present, geometry)
    return ShrinkReport(
        checkpoint=str(output),
        met=not budget or budget.speed_ratio(speed) >= 1,
        samples=width,
        speed=speed,
        widths=(before.widths, after.widths),
        macs_per_pixel=(before.macs_per_pixel, after.macs_per_pixel),
        agreement=teacher.agreement(student, data.scored),
        agreement_held_out=bool(data.held_out),
        accuracy=_accuracy(data, student),
        look_ahead=continuous,
        other_light=light_figures(data, shrunk)
        if other_light and isinstance(shrunk, Checkpoint)
        else (),
    )


def _choose_candidate(
    source: Path,
    budget: Budget,
    data: DistillationData,
    students: Students,
    gates: LookAhead | None,
    stopwatch: Stopwatch,
    exported: Model,
) -> Candidate | None:
    """Choose widths by timing, before any distilling. Return None if nothing need be removed."""
    ladder = students.ladder()

    def timed(index: int) -> Speed:
        if not index and not gates:
            return replace(stopwatch.compare(exported, exported, rounds=3), speedup=1)
        rough = data.teacher.checkpoint_with(students.for_timing(ladder[index], gates), gates)
        try:
            trial = stopwatch.export(rough)
        except SwathError as error:
            cause = f"fails at {ladder[index].macs_per_pixel:.0f} multiply-adds a pixel ({error})"
            raise SwathError(source, cause, "Ask for less.") from error
        return stopwatch.compare(exported, trial, _SEARCH_ROUNDS)

    index = budget.choose(source, [candidate.macs_per_pixel for candidate in ladder], timed)
    return ladder[index] if index else None


def _accuracy(data: DistillationData, student: nn.Module) -> tuple[float, float] | None:
    if not data.truth:
        return None
    labels, scene = data.truth
    loader = data.teacher.loader
    before, after = (
        score(predict(network, scene, loader.normalisation, loader.tile, labels), labels).oa
        for network in (data.teacher.network, student)
    )
    return before, after


def _continuous(
    data: DistillationData, student: nn.Module, before: Continuous, after: Continuous
) -> ShrunkContinuous:
    teacher = data.teacher
    window = after.gate_window
    assert isinstance(teacher, ClassifierTeacher)
    accuracy = None
    if data.truth:
        labels, scene = data.truth
        accuracy = score(teacher.continuous_map(student, after, scene), labels).oa
    return ShrunkContinuous(
        lines=(before.delay, after.delay),
        window=window.cell * (2 * window.reach + 1) if window else None,
        agreement=teacher.continuous_agreement(student, after, data.scored),
        accuracy=accuracy,
    )
