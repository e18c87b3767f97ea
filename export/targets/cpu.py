"""The INT8 graphs for the CPU's backends, measured on each one that is installed."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...formats.errors import SwathError
from ..int8.agreement import Agreement
from ..steps.backends import on_each_backend
from ..steps.guard import search_int8
from ..steps.task import Task

log = logging.getLogger(__name__)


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
        if task.may_stay_in_float and results:
            log.warning("%s: %s, so it stays in FP32", task.request.source, cause)
            build.remove("int8")
            build.note(not_quantised=cause, not_native=None)
            task.precision = "fp32"
            return
        fix = (
            "Check the normalisation, give --calib more data, lower --min-agreement, or use "
            "--precision fp32."
        )
        raise SwathError(task.request.source, cause, fix)

    def shares(field: str) -> Any:
        by_mode = {
            mode: {name: getattr(each, field) for name, each in by_backend.items()}
            for mode, by_backend in results.items()
        }
        return guard.reported(by_mode)

    report = replace(report, agreement=shares("overall"), budget=guard.budget)
    if report.flown_pixels:
        report = replace(report, held_out_agreement=shares("held_out"))
    build.note(int8=report)
