"""Plans for the native engine, from the CPU's INT8 graphs or from a classifier of pixels."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from ...formats.model.folder import Graph
from ...formats.model.native_plan import NativePlan, save_plan
from ...formats.model.pixel_plan import FAMILY as PIXEL_FAMILY
from ...formats.model.pixel_plan import save_pixel_plan
from ..native.draft import NoKernelError
from ..native.pixels.lowering import pixel_plan_for
from ..steps.build import Build

Plan = TypeVar("Plan")
_PIXEL_PLAN = "pixels.fp32.npz"


def add_native_plan(
    build: Build, lower: Callable[[], NativePlan], file: str, graphs: Iterable[Graph]
) -> bool:
    """Store the plan that `lower` makes as these graphs' native form, and say if there is one."""
    if (plan := _lowered(build, lower)) is None:
        return False
    family = save_plan(plan, build.model.folder / file)
    for graph in graphs:
        build.add(replace(graph, file=file, family=family))
    return True


def add_pixel_plan(build: Build, patch: tuple[int, int]) -> None:
    """Store the native form of FP32 graphs that classify one pixel, or one patch, at a time."""
    if plan := _lowered(build, lambda: pixel_plan_for(build.network, patch)):
        save_pixel_plan(plan, build.model.folder / _PIXEL_PLAN)
        for graph in build.model.graphs:
            build.add(replace(graph, file=_PIXEL_PLAN, family=PIXEL_FAMILY))


def _lowered(build: Build, lower: Callable[[], Plan]) -> Plan | None:
    """Whatever goes wrong costs that backend and not the export. The report then says why."""
    try:
        plan = lower()
    except Exception as error:
        is_known = isinstance(error, NoKernelError)
        build.note(not_native=str(error) if is_known else f"planning failed: {error!r}")
        return None
    build.note(not_native=None)
    return plan
