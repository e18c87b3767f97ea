"""Holds a detector's lower precisions to the objects that FP32 finds."""

from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ...formats.model.folder import Model
from ...formats.normalisation import Floats
from ...runtime.backends import Choice
from ...runtime.detection.workers import open_workers
from ..int8.agreement import Agreement
from ..steps.guard import Guard
from .agreement import Images, agreement, has_partner, sure_score
from .calibration import SampleWindows

# A class is judged as if it had at least this many objects, so that one or two decide nothing.
_MIN_OBJECTS = 20


@dataclass(frozen=True, eq=False)
class ObjectGuard(Guard):
    """FP32's objects in the held-out windows, followed by those that hold the rare classes."""

    unit = "objects"
    categories: tuple[int, ...]
    windows: Sequence[Floats]
    expected: Images
    held_out: int

    @staticmethod
    def of(model: Model, sample: SampleWindows, budget: float) -> "ObjectGuard":
        return ObjectGuard(
            model.classes,
            budget,
            categories=tuple(model.categories),
            windows=[*sample.held_out, *(each.window for each in sample.rare)],
            expected=[*sample.expected, *(each.objects for each in sample.rare)],
            held_out=len(sample.held_out),
        )

    def modes(self, model: Model) -> Sequence[str]:
        return ["tiles"]

    def reported(self, by_mode: dict[str, Any]) -> Any:
        return by_mode["tiles"]

    def answer(self, model: Model, choice: Choice) -> Images:
        with closing(open_workers(model, choice)) as workers:
            windows = [workers.encoding.apply(window) for window in self.windows]
            return workers.map(workers.detect_window, windows)

    def counts(self) -> list[int]:
        return self._lost([[] for _ in self.windows])

    def compare(self, mode: str, answer: Images) -> Agreement:
        overall = agreement(answer[: self.held_out], self.expected[: self.held_out])[0]
        kept, harm = {}, {}
        for k, (lost, count) in enumerate(zip(self._lost(answer), self.counts(), strict=True)):
            if count:
                kept[k] = 1 - lost / count
                # Losing all of several is no accident, however few they are.
                harm[k] = 1 if lost == count > 1 else lost / max(count, _MIN_OBJECTS)
        return Agreement(overall, kept, harm)

    def _lost(self, answer: Images) -> list[int]:
        """Count, for each class, FP32's confident objects that `answer` lacks."""
        sure = sure_score(self.expected[: self.held_out])
        lost = Counter(
            each.category_id
            for wanted, found in zip(self.expected, answer, strict=True)
            for each in wanted
            if each.score >= sure and not has_partner(each, found)
        )
        return [lost[category] for category in self.categories]
