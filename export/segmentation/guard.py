"""The real data that a lower precision is calibrated on, and held to."""

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...calib.int8.survey import MAX_SEARCH_SECONDS, ClassCounts
from ...calib.int8.tiles import CalibrationData, draw_tiles
from ...formats.model.folder import Model
from ...formats.model.ports import UNUSED
from ...formats.model.report import CalibrationReport
from ...formats.normalisation import Floats, Normalisation
from ...formats.paths import PathLike
from ...runtime.backends import Choice, candidates
from ...runtime.backends.catalogue import ONNXRUNTIME, OPENVINO
from ...runtime.inference.segmenter import Classes
from ...runtime.planning.checks.reference import classes_from
from ..graph.network import Network
from ..graph.probe import logits, open_probe
from ..int8.agreement import Agreement, Expected
from ..int8.calibration import Calibration
from ..steps.build import Build
from ..steps.guard import Guard, warn_of_absent
from .comparison import network_input

log = logging.getLogger(__name__)

_HEADROOM = (1, 1.25, 1.5)
_MIN_BACKEND_AGREEMENT = 0.9


def draw_for_every_class(
    cubes: Sequence[PathLike], network: Network, normalisation: Normalisation, tile: int
) -> CalibrationData:
    """Draw tiles that hold every class which the network finds in the cubes."""
    probe = open_probe(network)
    output = network.outputs[0].name

    def count(image: Floats) -> ClassCounts:
        scores = probe(np.ascontiguousarray(np.moveaxis(normalisation.apply(image), -1, 0)[None]))
        return np.bincount(scores[output].argmax(1).ravel(), minlength=scores[output].shape[1])

    return draw_tiles(cubes, int(network.inputs[0].shape[1]), tile, count)


@dataclass(frozen=True, eq=False)
class PixelGuard(Guard):
    """FP32's answers on the held-out tiles, followed by those that hold the rare classes."""

    unit = "pixels"
    images: Floats
    expected: dict[str, Expected]
    """By mode."""
    stretches: Sequence[Floats] = ()
    """These are flown as well, since deep layers see only padding beyond a single tile."""
    flown: dict[str, Expected] = field(default_factory=dict)

    @staticmethod
    def of(
        build: Build,
        held_out: Floats,
        rare: Floats,
        budget: float,
        stretches: Sequence[Floats] = (),
    ) -> "PixelGuard":
        images = np.concatenate([held_out, rare])
        inputs = network_input(build.model, images)
        forms = {"tiles": build.network}
        if build.model.continuous:
            forms["continuous"] = build.windowed(build.network)
        expected = {
            mode: Expected.of(logits(network, inputs), len(held_out))
            for mode, network in forms.items()
        }
        flown = {}
        for mode in forms if stretches else ():
            choice = candidates(build.model, [ONNXRUNTIME.name], mode, "fp32")[0]
            flown[mode] = Expected.of_classes(_flown(build.model, choice, stretches))
        return PixelGuard(build.model.classes, budget, images, expected, stretches, flown)

    def modes(self, model: Model) -> Sequence[str]:
        return [*dict.fromkeys(graph.mode for graph in model.graphs)]

    def answer(self, model: Model, choice: Choice) -> Classes:
        """Return the class of every pixel in one row: of the tiles, and then of the stretches."""
        tiles = classes_from(model, choice, self.images)
        return np.concatenate([tiles.ravel(), _flown(model, choice, self.stretches)])

    def compare(self, mode: str, answer: Classes) -> Agreement:
        wanted = self.expected[mode]
        tiles, rest = np.split(answer.ravel(), [wanted.classes.size])
        result = wanted.compare(tiles.reshape(wanted.classes.shape))
        return result.with_flight(self.flown[mode].compare(rest)) if self.flown else result

    def counts(self) -> list[int]:
        """Count each class where it has most: on the tiles, or on a flight in either mode."""
        every = [self.expected["tiles"].classes.ravel(), *(e.classes for e in self.flown.values())]
        size = max(int(each.max()) for each in every) + 1
        return list(np.max([np.bincount(each, minlength=size) for each in every], 0))

    def sound_answers(self, answers: dict[str, Classes], graph: str) -> dict[str, Classes]:
        """Leave OpenVINO out if it departs from ONNX Runtime by more than rounding explains.

        The MODEL's sample then keeps a run from using it on that graph.
        """
        if OPENVINO.name not in answers or ONNXRUNTIME.name not in answers:
            return answers
        share = float(np.mean(answers[OPENVINO.name] == answers[ONNXRUNTIME.name]))
        if share >= _MIN_BACKEND_AGREEMENT:
            return answers
        message = "openvino gives ONNX Runtime's class to only %.1f %% of pixels on the %s graph"
        log.warning(message, 100 * share, graph)
        return {name: each for name, each in answers.items() if name != OPENVINO.name}

    def most_varied(self, count: int) -> Floats:
        """Pick `count` images, each in turn adding most to the classes that the others lack."""
        classes = self.expected["tiles"].classes
        counts = np.array([np.bincount(c.ravel(), minlength=len(self.names)) for c in classes])
        chosen: list[int] = []
        for _ in range(min(count, len(counts))):
            gain = np.log1p(counts[chosen].sum(0) + counts).sum(1)
            gain[chosen] = -1
            chosen.append(int(gain.argmax()))
        return self.images[chosen]

    def headroom(self, calibration: Calibration, run: Callable[[Calibration], Floats]) -> float:
        """Return the smallest widening of the ranges that meets the budget, or else the best.

        A few tiles understate the ranges. `run` gives the INT8 logits for `images`.
        """
        scores = {}
        for factor in _HEADROOM:
            classes = run(calibration.widened(factor)).argmax(1)
            scores[factor] = self.expected["tiles"].compare(classes).score
            if scores[factor] >= self.budget:
                break
        return max(scores, key=scores.__getitem__)


def _flown(model: Model, choice: Choice, stretches: Sequence[Floats]) -> Classes:
    """Return the classes of all the stretches in one row. Those of one shape share a segmenter."""
    parts = [np.zeros(0, np.uint8)]
    for _, alike in itertools.groupby(stretches, np.shape):
        parts.append(classes_from(model, choice, np.stack(list(alike))).ravel())
    return np.concatenate(parts)


def note_calibration_data(build: Build, data: CalibrationData) -> None:
    """Say what calibration left out, and which classes it never saw."""
    if data.mended:
        message = "%d pixel(s) with hot or saturated values were left out of calibration"
        log.warning(message, data.mended)
    absent = [build.model.classes[k] for k in data.absent]
    absent = [name for name in absent if not name.startswith(f"{UNUSED} ")]
    where = "the calibration data"
    if not data.searched_all:
        where = f"as much of {where} as {MAX_SEARCH_SECONDS} s could search"
    warn_of_absent(absent, where)
    build.note(calibration=CalibrationReport(absent, data.mended, data.searched_all))
