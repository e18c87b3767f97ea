"""The graphs that TensorRT builds, each checked against its rules and measured on the CPU."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from ...formats.errors import SwathError
from ...formats.model.folder import Graph
from ...formats.model.report import PrecisionReport
from ...runtime.backends.catalogue import TENSORRT
from ...runtime.planning.checks.reference import as_written
from ..graph.network import Network
from ..int8.agreement import Agreement
from ..steps.build import Build
from ..steps.guard import Guard, Results, search_int8
from ..steps.task import Task, UnfitError
from ..tensorrt.check import refusals
from ..tensorrt.plugin_passes import PLUGIN_DOMAIN, use_plugins

log = logging.getLogger(__name__)

Finish = Callable[[Network], Network]
"""Gives a network its final form, once it is known whether it has the plugins in it."""


def add_graphs(task: Task) -> None:
    """Add each precision that can be had. INT8 brings FP16 with it."""
    build = task.build
    reports = dict[str, PrecisionReport]()
    if TENSORRT.name in build.model.unfit_backends:
        return

    def attempt(precision: str, add: Callable[[Task], PrecisionReport | None]) -> None:
        try:
            if report := add(task):
                reports[precision] = report
        except UnfitError as error:
            build.remove(precision, "tensorrt")
            if precision == task.precision == "fp16":
                fix = "Check the normalisation, or use --precision fp32."
                raise SwathError("--precision fp16", f"cannot be had: {error}", fix) from error
            log.warning("The MODEL has no %s graph for TensorRT: %s", precision.upper(), error)
            reports[precision] = PrecisionReport(refused=str(error))

    if task.precision == "int8":
        attempt("int8", _add_int8)
    if task.precision != "fp32":
        attempt("fp16", _add_fp16)
    needed = all(each.refused for each in reports.values())
    attempt("fp32", lambda task: PrecisionReport() if task.add_tensorrt_fp32(needed) else None)
    if all(each.refused for each in reports.values()):
        log.warning("%s will run on CPUs only", task.request.source)
    build.note(tensorrt=reports)


def _add_int8(task: Task) -> PrecisionReport:
    guard = task.guard("int8")
    assert guard
    measure = partial(_measure, task.build, guard, "int8")
    return _checked_report(guard, *search_int8(task.tensorrt_int8(), guard, measure))


def _add_fp16(task: Task) -> PrecisionReport:
    report = PrecisionReport(data=task.add_tensorrt_fp16())
    if (guard := task.guard("fp16")) is None:
        return report
    results = dict(_measure(task.build, guard, "fp16"))
    return _checked_report(guard, replace(report, classes=guard.by_class(results)), results)


def _measure(
    build: Build, guard: Guard, precision: str
) -> Iterator[tuple[str, dict[str, Agreement]]]:
    model = build.model
    for mode in guard.modes(model):
        wanted = mode, precision, "tensorrt"
        (graph,) = (
            g for g in model.graphs if g.takes_lines and (g.mode, g.precision, g.family) == wanted
        )
        yield mode, {TENSORRT.name: guard.compare(mode, guard.answer(model, as_written(graph)))}


def _checked_report(guard: Guard, report: PrecisionReport, results: Results) -> PrecisionReport:
    if not guard.holds(results):
        raise UnfitError(f"it {guard.shortfall(results)}")
    shares = {mode: each[TENSORRT.name].overall for mode, each in results.items()}
    return replace(report, agreement=guard.reported(shares))


def check_legal(network: Network, rtx: bool = False) -> None:
    """Raise UnfitError if TensorRT would refuse a node. With `rtx`, TensorRT-RTX counts too."""
    if faults := refusals(network, rtx):
        raise UnfitError(f"it would refuse {'; '.join(faults[:3])}")


def has_plugins(network: Network) -> bool:
    return any(node.domain == PLUGIN_DOMAIN for node in network.nodes)


def add_plugin_form(build: Build, graph: Graph, network: Network, finish: Finish) -> bool:
    """Add `graph`'s twin with Swath's plugins, if they replace anything in `network`."""
    if not has_plugins(fused := use_plugins(network)):
        return False
    build.add(plugin_twin(graph), finish(fused))
    return True


def plugin_twin(graph: Graph) -> Graph:
    file = graph.file.replace(".tensorrt.", ".plugins.")
    return replace(graph, file=file, family="tensorrt-plugins")
