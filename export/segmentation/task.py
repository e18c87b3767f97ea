"""The export task of a network that classifies pixels."""

import logging
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...calib.int8.tiles import CalibrationData, draw_tiles
from ...formats.model.folder import PLAIN_GRAPH
from ...formats.model.report import PrecisionReport
from ...formats.normalisation import Floats, Normalisation
from ...runtime.planning.mode_speed import time_modes
from ..graph.operators import multiply_adds
from ..graph.probe import noise, open_probe, shapes
from ..graph.simplify import simplify
from ..int8.calibration import Calibration, calibrate
from ..steps.build import Build
from ..steps.guard import Int8Form
from ..steps.light import affordable, learn_light, to_calibrate_on
from ..steps.task import Effort, ExportRequest, Task
from ..streaming.look_ahead import without_steady_gates
from ..targets.native import add_pixel_plan
from . import tensorrt_graphs
from .assumptions import attainable_precision, compare_with_source, note_assumptions
from .comparison import network_input
from .default_mode import choose_default_mode, keep_look_ahead
from .flight_check import FlightCheck
from .fp32_graphs import add_fp32_graphs, check_fp32_graphs, rule_out_backends
from .guard import PixelGuard, draw_for_every_class, note_calibration_data
from .importing import Imported
from .int8_graphs import add_int8_graphs, cpu_int8_form
from .sample import add_sample

log = logging.getLogger(__name__)


class SegmentationTask(Task):
    default_budget = 0.98

    def __init__(self, request: ExportRequest, imported: Imported, tile_given: bool) -> None:
        self.request, self._imported, self._tile_given = request, imported, tile_given
        self._data = self._draw_data()
        self._calibration: Calibration | None = None
        self.build = self._start()
        self.precision = attainable_precision(
            self.build, imported, request.precision, request.source
        )

    def _draw_data(self) -> CalibrationData | None:
        request, imported = self.request, self._imported
        if not request.calib:
            return None
        in_float = imported.plain and imported.plain.float_only
        if request.precision == "int8" and request.effort is not Effort.QUICK and not in_float:
            return draw_for_every_class(
                request.calib, imported.network, request.normalisation, imported.tile
            )
        return draw_tiles(request.calib, imported.bands, imported.tile)

    def _start(self) -> Build:
        request, imported, data = self.request, self._imported, self._data
        model = request.empty_model(
            architecture=imported.architecture,
            bands=imported.bands,
            wavelengths_nm=imported.wavelengths_nm or (data.wavelengths_nm if data else None),
            tile=imported.tile,
        )
        build = Build(model, simplify(imported.network, imported.tile))
        if imported.look_ahead:
            build.network = without_steady_gates(build.network, imported.tile)
        operations = multiply_adds(build.network, shapes(build.network, model.tile, model.tile))
        cost = imported.plain and imported.plain.cost
        build.update(macs_per_pixel=cost or operations // model.tile**2)
        rule_out_backends(build)
        build.note(pytorch_logit_error=imported.error)
        if data:
            _warn_of_scale(request.source, request.normalisation, data)
        return build

    def add_fp32(self) -> None:
        build, imported, data = self.build, self._imported, self._data
        model, look_ahead = build.model, imported.look_ahead
        (model.folder / PLAIN_GRAPH).write_bytes(imported.network.to_bytes())
        # A network that was fitted to a look-ahead is made for continuous mode, and is timed there.
        if self.request.checked or look_ahead:
            build.plan_streaming(look_ahead.window if look_ahead else None)
        add_fp32_graphs(build)
        plain = imported.plain
        if plain and plain.patch and (plain.patch == (1, 1) or plain.cost is not None):
            add_pixel_plan(build, plain.patch)
        if not self.request.checked:
            return
        compare_with_source(build, imported, data.held_out[:1] if data else None)
        shape = 1, model.bands, model.tile, model.tile
        trial = network_input(model, data.held_out[:1]) if data else noise(*shape)
        check_fp32_graphs(build, imported.network, trial, self.request.source)
        self._flight_check.keep_only_a_true_stream()
        # A classifier was never trained on tiles, so they are no yardstick for it.
        choose_default_mode(build, data.scene if data and not self._is_classifier else None)

    def learn_light(self) -> None:
        build, data = self.build, self._data
        tiles = affordable(build, data.fit) if data else []
        probe = open_probe(build.network) if data else None

        def classes(images: list[Floats]) -> NDArray[np.intp]:
            assert probe
            scores = (probe(network_input(build.model, each[None])) for each in images)
            return np.array([each[build.network.outputs[0].name].argmax(1) for each in scores])

        before = classes(tiles) if data else None
        learn_light(
            build,
            self._imported.spectra,
            self.request.calib,
            tiles,
            lambda changed: float(np.mean(classes(changed) != before)),
            in_int8=self.precision == "int8",
        )

    def calibrate(self) -> None:
        build, data, quick = self.build, self._data, self.request.effort is Effort.QUICK
        assert data
        stored = np.array(to_calibrate_on(build, data.fit[:2] if quick else data.fit))
        tiles = network_input(build.model, stored)
        stretches = []
        if self.request.checked and (stream := build.model.continuous):
            for each in to_calibrate_on(build, data.fit_stretches):
                short = [(0, -size % stream.multiple) for size in each.shape[:2]]
                whole = np.pad(each, [*short, (0, 0)], "symmetric")
                stretches.append(network_input(build.model, whole[None])[0])
        self._calibration = calibrate(
            build.network, tiles, quick=quick, stretches=stretches, windowed=build.windowed
        )
        if self.request.checked:
            note_calibration_data(build, data)
            build.set_calibrated_range(stored)

    @cached_property
    def _data_guard(self) -> PixelGuard:
        data = self._data
        assert data
        stretches = data.stretches if self.precision == "int8" else ()
        return PixelGuard.of(self.build, data.held_out, data.rare, self.budget, stretches)

    @cached_property
    def _flight_check(self) -> FlightCheck:
        scene = self._data.scene if self._data else None
        return FlightCheck(self.build, self._imported, scene, self.request.source)

    @property
    def _is_classifier(self) -> bool:
        return bool(self._imported.plain and self._imported.plain.patch)

    @property
    def may_stay_in_float(self) -> bool:
        return self._is_classifier and not self.request.insists_on_precision

    @cached_property
    def _fp16_guard(self) -> PixelGuard:
        return tensorrt_graphs.fp16_guard(self.build, self._data_guard if self._data else None)

    def guard(self, precision: str) -> PixelGuard:
        return self._fp16_guard if precision == "fp16" else self._data_guard

    def cpu_int8(self) -> Int8Form:
        assert self._calibration and self._data
        if self.request.checked:
            return cpu_int8_form(self.build, self._calibration, self._data, self._data_guard)
        write = partial(add_int8_graphs, self.build, self._calibration)
        return Int8Form(write, choices=[[]], report=lambda _: PrecisionReport())

    def tensorrt_int8(self) -> Int8Form:
        assert self._calibration
        return tensorrt_graphs.int8_form(self.build, self._calibration, self._data_guard)

    def add_tensorrt_fp16(self) -> str:
        tensorrt_graphs.add_fp16(self.build, self._calibration, self._fp16_guard.images)
        return "real tiles" if self._data else "noise"

    def add_tensorrt_fp32(self, needed: bool) -> bool:
        tensorrt_graphs.add_fp32(self.build, with_plugins=needed)
        return True

    def finish(self) -> None:
        build, imported, data = self.build, self._imported, self._data
        if imported.look_ahead:
            keep_look_ahead(build, imported.look_ahead.lines, self.request.source)
        if self.request.checked:
            add_sample(
                build, np.concatenate([data.rare[:4], data.held_out, data.fit]) if data else None
            )
            if not (imported.plain and imported.plain.cost):  # Patches cost the same in each mode.
                build.note(slow_default=time_modes(build.model))
            note_assumptions(build, imported, self._tile_given, self.request.source)
            self._flight_check.check(self.budget)


def _warn_of_scale(source: Path, normalisation: Normalisation, data: CalibrationData) -> None:
    if scale := normalisation.scale:
        clipped, peak = float(np.mean(data.fit > scale)), float(data.fit.max())
        if clipped > 0.25 or peak < scale / 1000:
            message = (
                "%s: the calibration data reaches %g, but the scale is %g; are the units right? "
                "For a network that takes the values as they are, give --no-normalisation"
            )
            log.warning(message, source, peak, scale)
