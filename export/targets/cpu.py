"""The INT8 graphs for the CPU's backends, measured on each one that is installed."""

from collections.abc import Iterator
from dataclasses import replace

from ...formats.errors import SwathError
from ..int8.agreement import Agreement
from ..steps.backends import on_each_backend
from ..steps.guard import search_int8
from ..steps.task import Task


def add_int8(task: Task) -> None:
    """Add INT8 with the fewest float layers that pass the guard. Raise SwathError if none do."""
    build = task.build
    form = task.cpu_int8()
    if not task.request.checked:
        form.write([])
        return
    guard = task.guard("int8")
    assert guard

    def measure() -> Iterator[tuple[str, dict[str, Agreement]]]:
        for mode in guard.modes(build.model):
            answers = on_each_backend(build.model, mode, "int8", guard.answer)
            answers = guard.sound_answers(answers, f"int8 {mode}")
            yield mode, {name: guard.compare(mode, each) for name, each in answers.items()}

    report, results = search_int8(form, guard, measure)
    if not guard.holds(results):
        cause = "has no layer that INT8 could serve"
        if results:
            cause = f"INT8 {guard.shortfall(results)}, even with its most sensitive layers in float"
        fix = (
            "Check the normalisation, give --calib more data, lower --min-agreement, or use "
            "--precision fp32."
        )
        raise SwathError(task.request.source, cause, fix)
    shares = {
        mode: {name: each.overall for name, each in by_backend.items()}
        for mode, by_backend in results.items()
    }
    build.note(int8=replace(report, agreement=guard.reported(shares), budget=guard.budget))
