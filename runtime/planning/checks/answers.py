"""What a backend makes of a MODEL's sample, and whether that is what it should."""

from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.model.folder import Model
from ....formats.model.sample import Answer
from ....formats.normalisation import Floats
from ...backends import Choice
from ...backends.base import Job, strip_inputs
from ...detection.stages import StagedModel, Stages
from ...detection.streamed.heads import StreamedWorkers
from ...detection.workers import open_workers
from ...inference.continuous import round_up
from ...inference.tiles import mirrored
from ..flight_shape import FlightShape
from ..segmenters import segment_image, segmenter_for

CROP = 32
UNSURE = 255
# Near ties fall either way, so the closest calls of each class are not held against a backend.
_UNSURE_SHARE = 0.25
_MIN_CLASS = 24  # pixels, for a class to be judged on its own
# The share of sure pixels that may change class, and for a detector the relative error.
PIXEL_TOLERANCE = {"fp32": 0.005, "fp16": 0.02, "int8": 0.03}
VALUE_TOLERANCE = {"fp32": 0.02, "fp16": 0.1, "int8": 0.25}
_MAX_VALUES = 2048
_BLOCK = 8  # columns that are judged together, since a fault may keep to a few of them


def patches(lines: int, samples: int, low: Floats, high: Floats, side: int = 8) -> Floats:
    """Make squares of smooth random spectra between `low` and `high`, in place of real data."""
    random = np.random.default_rng(0)
    bands = len(low)
    knots = random.random((lines // side + 1, samples // side + 1, min(bands, 6)))
    places = np.linspace(0, knots.shape[2] - 1, bands)
    shares = knots @ np.maximum(1 - np.abs(np.arange(knots.shape[2])[:, None] - places), 0)
    shares = shares.repeat(side, 0).repeat(side, 1)[:lines, :samples]
    shares = 0.95 * shares + 0.05 * random.random(shares.shape)
    scene: Floats = (low + shares * (high - low)).astype(np.float32)
    return scene


def value_range(model: Model) -> tuple[Floats, Floats]:
    """Return the stored values, per band, that the MODEL expects."""
    if model.calibrated_range:
        low, high = np.array(model.calibrated_range, np.float32)
        return low, high
    gain, offset = model.normalisation.affine(model.bands)
    minimum = 0 if model.normalisation.scale else -1
    return (minimum - offset) / gain, (1 - offset) / gain


def synthetic_crops(model: Model, count: int = 2) -> Floats:
    side = min(CROP, model.tile)
    return patches(count * side, side, *value_range(model)).reshape(count, side, side, -1)


def tiles_of(model: Model, crops: Floats) -> Floats:
    rows, columns = (mirrored(min(side, model.tile), model.tile) for side in crops.shape[1:3])
    return crops[:, rows][:, :, columns]


def answer_of(model: Model, choice: Choice, crops: Floats) -> Answer:
    """Run the sample through the same code as `swath run`."""
    if model.detector:
        return _detector_answer(model, choice, crops)
    image = np.concatenate(tiles_of(model, crops), 1)
    with closing(segmenter_for(model, choice, FlightShape(image.shape[1]))) as segmenter:
        return {"classes": segment_image(segmenter, image)}


def expected_answer(model: Model, choice: Choice, crops: Floats) -> Answer:
    """Run the sample on a reference backend, and mark its near ties `UNSURE`."""
    if model.detector:
        return _detector_answer(model, choice, crops)
    logits = logits_of(model, choice, model.encoding(choice.graph).apply(tiles_of(model, crops)))
    return {"classes": sure_classes(logits)}


def sure_classes(logits: Floats) -> NDArray[np.uint8]:
    """Return the classes for logits `[classes, lines, samples]`, with `UNSURE` for near ties."""
    classes = logits.argmax(0).astype(np.uint8)
    ranked = np.sort(logits, 0)[-2:]
    margin = ranked[-1] - ranked[0]
    unsure = margin < np.quantile(margin, _UNSURE_SHARE / 4)
    for k in np.unique(classes):
        unsure |= (classes == k) & (margin < np.quantile(margin[classes == k], _UNSURE_SHARE))
    return np.where(unsure, UNSURE, classes).astype(np.uint8)


def logits_of(model: Model, choice: Choice, lines: NDArray[Any]) -> Floats:
    """Run encoded tiles `[n, tile, tile, bands]` side by side, for `[classes, tile, n * tile]`."""
    side = model.tile
    count = len(lines)
    if model.continuous and choice.graph.mode == "continuous":
        image = np.concatenate(lines, 1)
        multiple = model.continuous.multiple
        margins = [(0, round_up(size, multiple) - size) for size in image.shape[:2]]
        lines = np.pad(image, [*margins, (0, 0)], "edge")[None]
    batch, height, width = lines.shape[:3]
    job = Job(model, choice.graph, batch, height, width, output="logits")
    return output_of(choice, job, lines)[:, :side, : count * side]


def output_of(choice: Choice, job: Job, lines: NDArray[Any]) -> NDArray[Any]:
    """Run a segmentation job and return its output.

    `lines` is its row of tiles, which come out side by side, or an image `[1, lines, samples,
    bands]` of whole strips.
    """
    height = lines.shape[1]
    geometry = job.model.continuous
    delay = geometry.delay if geometry and job.graph.mode == "continuous" else None
    (runner,) = choice.load(job)
    steps = []
    with closing(runner):
        for top in range(0, height + (delay or 0), job.lines):
            strip = np.ascontiguousarray(lines[:, top % height :][:, : job.lines])
            valid = job.lines if top < height else 0
            inputs = {"lines": strip} if delay is None else strip_inputs(strip, valid)
            steps.append(runner.run(inputs)[job.output].copy())
    output: NDArray[Any] = np.concatenate(np.concatenate(steps, -2), -1)
    return output[..., delay:, :][..., :height, :]


def _detector_answer(model: Model, choice: Choice, crops: Floats) -> Answer:
    if choice.graph.mode == "continuous":
        with closing(StreamedWorkers(model, choice)) as streamed:
            return stage_outputs(streamed.staged, streamed.streaming(), crops)
    with closing(open_workers(model, choice)) as workers:
        return stage_outputs(workers.staged, workers.stages[0], crops)


def stage_outputs(staged: StagedModel, stages: Stages, crops: Floats) -> Answer:
    """Return some of every stage's numbers for fixed boxes, as a sample may hold no object."""
    image = np.concatenate(crops, 1)
    rows, columns = (mirrored(min(side, staged.side), staged.side) for side in image.shape[:2])
    image = staged.model.encoding(staged.trunk).apply(image)[rows][:, columns]
    answer = {}
    for stage in staged.stages:
        if stage == "trunk":
            outputs = stages.trunk(np.ascontiguousarray(image[None]))
        else:
            outputs = staged.trial_outputs(stages, stage)
        values = np.concatenate([np.ravel(each) for each in outputs]).astype(np.float32)
        answer[stage] = values[np.random.default_rng(0).permutation(len(values))[:_MAX_VALUES]]
    return answer


def fault_in(answer: Answer, expected: Answer, precision: str, slack: float = 1) -> str | None:
    """Say how `answer` departs from `expected` by over `slack` tolerances; None if it does not."""
    for name, wanted in expected.items():
        got = answer[name]
        if got.shape != wanted.shape:
            return f"gives {name} of shape {got.shape} where {wanted.shape} is right"
        compare = _fault_in_classes if name == "classes" else _fault_in_values
        if fault := compare(name, got, wanted, precision, slack):
            return fault
    return None


def _fault_in_classes(
    name: str, got: NDArray[Any], wanted: NDArray[Any], precision: str, slack: float
) -> str | None:
    sure = wanted != UNSURE
    wrong = (got != wanted) & sure
    labels = wanted[sure]
    if (share := wrong[sure].mean()) > slack * PIXEL_TOLERANCE[precision]:
        return f"gives the right class to only {1 - share:.1%} of the pixels"
    if slack > 1:
        return None
    for k in np.flatnonzero(np.bincount(labels) >= _MIN_CLASS):
        if wrong[wanted == k].mean() > 0.5:
            return f"loses most of the pixels of output {k}"
    sure_counts = _block_sums(sure)
    mostly_wrong = (sure_counts >= _MIN_CLASS) & (2 * _block_sums(wrong) > sure_counts)
    for block in np.flatnonzero(mostly_wrong):
        return f"gives most pixels the wrong class from column {block * _BLOCK}"
    return None


def _fault_in_values(
    name: str, got: NDArray[Any], wanted: NDArray[Any], precision: str, slack: float
) -> str | None:
    what = f"{name} stage" if wanted.ndim == 1 else name
    squares = np.square(got - wanted)
    power = max(float(np.mean(np.square(wanted))), 1e-12)
    error = np.sqrt(squares.mean() / power)
    tolerance = slack * VALUE_TOLERANCE[precision]
    if not error <= tolerance:
        return f"gives numbers in its {what} that are off by {error:.0%}"
    if wanted.ndim == 1:  # a random choice of values, which has no columns
        return None
    errors = np.sqrt(_block_sums(squares) / _block_sums(np.ones_like(squares)) / power)
    for block in np.flatnonzero(errors > 2 * tolerance):
        return f"gives numbers in its {what} that are off by {errors[block]:.0%} in some columns"
    return None


def _block_sums(values: NDArray[Any]) -> NDArray[Any]:
    """Sum each block of columns, which are the last axis."""
    columns = values.reshape(-1, values.shape[-1]).sum(0)
    return np.add.reduceat(columns, range(0, len(columns), _BLOCK))
