"""Plans for the native engine, which are lowered from the CPU's INT8 graphs."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from ...formats.model.folder import Graph
from ...formats.model.native_plan import NativePlan, save_plan
from ..native.draft import NoKernelError
from ..steps.build import Build


def add_native_plan(
    build: Build, lower: Callable[[], NativePlan], file: str, graphs: Iterable[Graph]
) -> bool:
    """Store the plan that `lower` makes as these graphs' native form, and say if there is one.

    Whatever goes wrong costs that backend and not the export. The report then says why.
    """
    try:
        plan = lower()
    except NoKernelError as error:
        build.note(not_native=str(error))
        return False
    except Exception as error:
        build.note(not_native=f"planning failed: {error!r}")
        return False
    family = save_plan(plan, build.model.folder / file)
    for graph in graphs:
        build.add(replace(graph, file=file, family=family))
    build.note(not_native=None)
    return True
