"""Holds a lower precision to FP32's answers on real data: over all of it, and class by class."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ...formats.model.folder import Model
from ...formats.model.report import ClassKept, PrecisionReport
from ...runtime.backends import Choice
from ..int8.agreement import CLASS_ALLOWANCE, Agreement
from ..int8.float_layers import fewest_in_float

log = logging.getLogger(__name__)

Results = dict[str, dict[str, Agreement]]
"""By mode, and then by backend."""


@dataclass(frozen=True, eq=False)
class Guard(ABC):
    """FP32's answers on some data. Each task says what an answer is, and how two compare."""

    unit: ClassVar[str]
    """What is counted: "pixels" or "objects"."""
    names: tuple[str, ...]
    budget: float

    @abstractmethod
    def modes(self, model: Model) -> Sequence[str]:
        """Name the modes that are held to the budget."""

    @abstractmethod
    def answer(self, model: Model, choice: Choice) -> Any:
        """Run the data through a graph. This may be called in another process."""

    @abstractmethod
    def compare(self, mode: str, answer: Any) -> Agreement:
        """Measure how much of FP32's answer another one keeps."""

    @abstractmethod
    def counts(self) -> Sequence[int]:
        """Count the pixels or objects that FP32 gives to each class."""

    def sound_answers(self, answers: dict[str, Any], graph: str) -> dict[str, Any]:
        """Leave out the backends whose answers are wrong through no fault of the graph."""
        return answers

    def reported(self, by_mode: dict[str, Any]) -> Any:
        """Give figures for each mode the form in which the report holds them."""
        return by_mode

    def holds(self, results: Results) -> bool:
        scores = [each.score for each in _all_of(results)]
        return bool(scores) and min(scores) >= self.budget

    def by_class(self, results: Results) -> list[ClassKept]:
        """List each class that occurs, with the minimum share of it that any result keeps."""
        classes: list[Any] = [
            {"class": self.names[k], self.unit: int(count), "kept": min(shares)}
            for k, count in enumerate(self.counts())
            if (shares := [each.kept[k] for each in _all_of(results) if k in each.kept])
        ]
        return classes

    def shortfall(self, results: Results) -> str:
        """Say how the worst result falls short, in words that follow a subject."""
        worst = min(_all_of(results), key=lambda result: result.score)
        if worst.least < self.budget:
            which = "the flown" if worst.overall < worst.held_out < 1 else "held-out"
            share = f"{worst.least:.2%} of {which} {self.unit}"
            return f"agrees with FP32 on {share}, under the budget of {self.budget:.2%}"
        k, minimum = worst.worst_class, 1 - CLASS_ALLOWANCE * (1 - self.budget)
        share = f"{worst.kept[k]:.1%} of FP32's {self.unit} of {self.names[k]!r}"
        return f"keeps {share}, under the budget of {minimum:.1%} for a class"


def _all_of(results: Results) -> list[Agreement]:
    return [each for by_backend in results.values() for each in by_backend.values()]


@dataclass(frozen=True)
class Int8Form:
    """A task's INT8 graphs for one target, with more or less of the network in float."""

    write: Callable[[list[str]], None]
    """Writes them with these layers or parts in float, in place of the last."""
    choices: Iterable[list[str]]
    """What to keep in float, from the least to the most."""
    report: Callable[[list[str]], PrecisionReport]
    """Gives the task's own part of the report for one of those."""


def search_int8(
    form: Int8Form, guard: Guard, measure: Callable[[], Iterable[tuple[str, dict[str, Agreement]]]]
) -> tuple[PrecisionReport, Results]:
    """Keep more and more in float until the guard holds, or else return the best that was seen.

    `measure` yields each mode's results for the graphs that were written last.
    """
    seen: dict[tuple[str, ...], Results] = {}

    def attempt(in_float: list[str]) -> Iterator[tuple[str, float]]:
        form.write(in_float)
        results = seen[tuple(in_float)] = {}
        for mode, by_backend in measure():
            results[mode] = by_backend
            yield mode, min(each.score for each in by_backend.values())

    in_float = fewest_in_float(form.choices, attempt, guard.budget).in_float
    results = seen.get(tuple(in_float), {})
    return replace(form.report(in_float), classes=guard.by_class(results)), results


def warn_of_absent(names: Sequence[str], where: str) -> None:
    if names:
        message = (
            "%s never occurred in %s, so INT8 is neither calibrated nor checked there and may "
            "miss it. Add a --calib cube that holds it"
        )
        log.warning(message, ", ".join(map(repr, names)), where)
