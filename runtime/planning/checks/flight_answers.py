"""What a backend makes of a MODEL's sample, repeated across the width of a flight.

For a GPU every shape is another program, with other kernels and faults of its own. So the one
that is checked must be the one that will fly.
"""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.model.folder import Model
from ....formats.model.sample import Answer
from ....formats.normalisation import Floats
from ...backends import Choice
from ...backends.base import WITH_CONFIDENCE, Job
from ...backends.confidence import STEPS_PER_LOGIT, classes_with_confidence
from ...detection.pieces import Rect
from ...detection.streamed.heads import StreamedWorkers
from ...inference.continuous import round_up
from ..flight_shape import FlightShape, jobs_for
from .answers import output_of, stage_outputs, sure_classes, tiles_of


def sample_shape(model: Model) -> FlightShape:
    """Return the flight that the MODEL's stored answers are for: two tiles, or one window."""
    return FlightShape(model.tile if model.detector else 2 * model.tile)


def flight_answer(model: Model, choice: Choice, crops: Floats, shape: FlightShape) -> Answer:
    """Run the sample through the very jobs that a flight of this shape loads."""
    if model.detector:
        return _streamed_detector_answer(model, choice, crops, shape)
    (job,) = jobs_for(model, choice, shape)
    output = output_of(choice, job, _repeated(job, crops))
    if job.output == "logits":
        return {"classes": output.argmax(0).astype(np.uint8), "logits": output}
    if job.output == WITH_CONFIDENCE:
        return {"classes": output.astype(np.uint8), "confidence": _confidence(output)}
    return {"classes": output}


def expected_flight_answer(
    model: Model, reference: Choice, crops: Floats, shape: FlightShape
) -> Answer:
    """Run those jobs on a reference backend, and mark its near ties as unsure."""
    if model.detector:
        return _streamed_detector_answer(model, reference, crops, shape)
    (job,) = jobs_for(model, reference, shape)
    logits = output_of(reference, replace(job, output="logits"), _repeated(job, crops))
    answer: Answer = {"classes": sure_classes(logits)}
    if job.output == WITH_CONFIDENCE:
        answer["confidence"] = _confidence(classes_with_confidence(logits, axis=0))
    return answer | {"logits": logits} if job.output == "logits" else answer


def _confidence(packed: NDArray[Any]) -> Floats:
    """Return the confidence in logits, plus one so that rounding is never a large share of it."""
    raised: Floats = (packed >> 8).astype(np.float32) / STEPS_PER_LOGIT + 1
    return raised


def _repeated(job: Job, crops: Floats) -> NDArray[Any]:
    """Repeat the sample as encoded input: a row of tiles, or an image of at least two strips."""
    tiles = job.model.encoding(job.graph).apply(tiles_of(job.model, crops))
    if job.graph.mode == "tiles":
        return tiles.take(range(job.batch), 0, mode="wrap")
    lines = max(round_up(job.model.tile, job.lines), 2 * job.lines)
    image = np.concatenate(tiles, 1).take(range(lines), 0, mode="wrap")
    return image.take(range(job.samples), 1, mode="wrap")[None]


def _streamed_detector_answer(
    model: Model, choice: Choice, crops: Floats, shape: FlightShape
) -> Answer:
    """Return every stage's numbers for a row's last window, and the RPN's for the whole row."""
    samples = shape.network_samples(model)
    with closing(StreamedWorkers(model, choice)) as workers:
        answer = stage_outputs(workers.staged, workers.streaming(samples), crops)
        row = workers.features.view(Rect(0, 0, samples, workers.staged.side))
        answer["proposals"] = row.map(len(workers.staged.levels))[0].transpose(2, 0, 1)
    return answer
