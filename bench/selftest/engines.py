"""The selftest's engines: every backend, mode and precision against its graph run on the CPU."""

import functools
import itertools
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ...cpp_ext.gpu.plugins import find_plugins, plugins_fix
from ...formats.model.folder import MODES, PRECISIONS, Model
from ...formats.normalisation import Floats
from ...runtime import backends
from ...runtime.backends.catalogue import AS_WRITTEN, OFFERED, TENSORRT, Backend
from ...runtime.backends.tensorrt import plans
from ...runtime.backends.tensorrt.library import RTX, import_tensorrt
from ...runtime.inference.segmenter import Classes
from ...runtime.isolation import Child, ChildError
from ...runtime.planning.checks.checker import Checker, timeout_for
from ...runtime.planning.checks.plugin_trial import try_both_forms
from ...runtime.planning.checks.reference import classes_from, reference_classes
from ...runtime.planning.flight_shape import FlightShape, jobs_for
from .checks import Outcome, Trial, failed, skipped

# The share of pixels that must get the reference's class. Near-ties fall either way, and a
# TensorRT FP32 engine multiplies in TF32.
AGREEMENT = {"fp32": 0.995, "fp16": 0.98, "int8": 0.95}


class EngineTrials:
    """The trials of each engine. Libraries load in `child`, so a crash fails only one check."""

    def __init__(self, model: Model, scene: Floats, child: Child) -> None:
        """Prepare the trials on `scene`, which is `[lines, samples, bands]` of stored values."""
        self._model, self._scene, self._child = model, scene[None], child
        self._checker = Checker(model)
        self._shape = FlightShape(scene.shape[1])
        self._reference = functools.cache(
            lambda graph: child.call(reference_classes, model, graph, self._scene)
        )

    def __iter__(self) -> Iterator[Trial]:
        for backend in OFFERED:
            try:
                reason = self._child.call(backends.unusable, backend.name)
            except ChildError as error:
                yield failed("engines", backend.name, f"its library {error}")
                continue
            if reason:
                yield skipped("engines", backend.name, reason)
            for choice in () if reason else self._choices(backend):
                name = f"{backend.name}, {choice.graph.mode}, {choice.graph.precision}"
                yield Trial("engines", name, partial(self._engine, choice))
        yield from self._plugin_trials()

    def _choices(self, backend: Backend) -> Iterator[backends.Choice]:
        for mode, precision in itertools.product(MODES, PRECISIONS):
            yield from backends.candidates(self._model, [backend.name], mode, precision)

    def _engine(self, choice: backends.Choice) -> Outcome:
        if not self._checker.check(choice, self._child, shape=self._shape):
            return None, "no library here can say what it should give", {}
        if self._model.detector:  # A scene need not hold an object, so its map would prove little.
            return True, "every stage gives its numbers on the MODEL's sample", {}
        timeout = timeout_for(choice)
        classes = self._child.call(classes_from, self._model, choice, self._scene, timeout=timeout)
        try:
            return self._compare(choice, classes)
        except ChildError:  # ONNX Runtime, which gives the reference, is missing or broken
            return True, "as it should on the MODEL's sample", {}

    def _compare(self, choice: backends.Choice, classes: Classes) -> Outcome:
        graph = choice.graph
        if graph.family not in AS_WRITTEN.families:  # a native plan has the CPU graph's layers
            twin = graph.mode, graph.precision, "cpu" if graph.precision == "int8" else "any"
            graph = next(g for g in self._model.graphs if (g.mode, g.precision, g.family) == twin)
        wanted = self._reference(graph)
        minimum = AGREEMENT[graph.precision]
        share = float(np.mean(classes == wanted))
        if share >= minimum and np.bincount(wanted.ravel()).max() >= minimum * wanted.size:
            return None, "the scene is nearly all one class, which proves little. Give --cube.", {}
        detail = f"{share:.2%} of pixels as on the CPU (at least {minimum:.1%})"
        return share >= minimum, detail, {"agreement": share}

    def _plugin_trials(self) -> Iterator[Trial]:
        try:
            reason = self._child.call(_why_no_plugins)
        except ChildError as error:
            reason = f"TensorRT {error}"
        fused = [
            choice
            for choice in self._choices(TENSORRT)
            if any(map(plans.plugin_graph, jobs_for(self._model, choice, self._shape)))
        ]
        if reason or not fused:
            yield skipped("plugins", "all", reason or "the MODEL has nothing for them to replace")
            return
        for choice in fused:
            name = f"{choice.graph.mode}, {choice.graph.precision}"
            yield Trial("plugins", name, partial(self._both_forms, choice))

    def _both_forms(self, choice: backends.Choice) -> Outcome:
        """Build and try the engine with and without plugins, leaving swath run's plans alone."""
        with tempfile.TemporaryDirectory() as folder:
            forms = try_both_forms(self._model, choice, self._shape, Path(folder))
        if fault := forms.plain_fault or forms.fused_fault:
            return False, str(fault), {}
        figures, details = {}, ["both forms are right"]
        for stage, (without, ours) in forms.rates.items():
            unit = "boxes" if stage.startswith(("box", "mask")) else "lines"
            prefix = stage and f"{stage}_"
            figures[f"{prefix}{unit}_per_second"] = ours
            figures[f"{prefix}plugin_free_{unit}_per_second"] = without
            details.append(
                f"{stage} {ours:.0f} {unit}/s with plugins, {without:.0f} without".strip()
            )
        return True, "; ".join(details), figures


def _why_no_plugins() -> str | None:
    if reason := TENSORRT.unusable():
        return reason
    if import_tensorrt().__name__ == RTX:
        return "TensorRT-RTX cannot build with plugins"
    return None if find_plugins() else f"they are not compiled. {plugins_fix()}"
