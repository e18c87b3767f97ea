"""The export task of a detector."""

import logging
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import torch

from ...formats.cubes.opening import converted, open_cube
from ...formats.errors import SwathError
from ...formats.model.detector import Detector
from ...formats.model.folder import PLAIN_GRAPH, Model
from ...formats.model.report import CalibrationReport, PrecisionReport
from ...formats.model.sample import Sample, answer_key, write_sample
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...models.detection.checkpoint import DetectorCheckpoint
from ...runtime.backends import Choice, candidates
from ...runtime.backends.catalogue import NATIVE, ONNXRUNTIME
from ...runtime.detection.options import with_run_options
from ...runtime.detection.stages import window_side
from ...runtime.detection.workers import WindowWorkers, open_workers
from ...runtime.planning.checks.answers import CROP, expected_answer, synthetic_crops
from ...runtime.planning.checks.reference import as_written
from ..steps.build import Build
from ..steps.guard import Int8Form, warn_of_absent
from ..steps.light import affordable, learn_light, to_calibrate_on
from ..steps.task import Effort, ExportRequest, Task
from ..tensorrt.half import to_half
from .agreement import agreement
from .calibration import SampleWindows, calibration_files, draw_windows
from .families import family_of
from .graphs import Calibrations, GpuForm, add_cpu, add_cpu_int8, add_gpu, gpu_int8_form, trunk_of
from .guard import ObjectGuard
from .pytorch_check import check_with_pytorch
from .single_stage import SingleStage
from .streamed.default_mode import choose_mode
from .streamed.gpu_graphs import add_gpu_streamed_trunks
from .streamed.graphs import add_streamed_trunk

log = logging.getLogger(__name__)


def with_limits(
    source: Path,
    checkpoint: DetectorCheckpoint | SingleStage,
    arch: str | None,
    tile: int | None,
    detections: int | None,
) -> DetectorCheckpoint | SingleStage:
    """Apply the options that change a detector itself."""
    for flag, value, maximum in ("--tile", tile, 8192), ("--max-detections", detections, 100_000):
        if value is not None and not 2 <= value <= maximum:
            raise SwathError(flag, f"is {value}", f"Give 2 to {maximum}.")
    rules = checkpoint.rules
    if detections:
        rules = family_of(rules).with_detections(rules, detections, source)
    if isinstance(checkpoint, SingleStage):
        return replace(checkpoint, rules=rules, arch=arch or checkpoint.arch)
    if arch not in (None, checkpoint.arch):
        raise SwathError(source, f"holds {checkpoint.arch}, not {arch}", "Leave out --arch.")
    network = checkpoint.network
    if network.head.divides_window and not rules.resize and tile not in (None, checkpoint.tile):
        message = "%s learnt where to look in windows of %d, so score it at --tile %d before flight"
        log.warning(message, source, checkpoint.tile, tile)
    network.head.rules = rules
    network.design = replace(network.design, rules=rules)
    return replace(checkpoint, tile=tile or checkpoint.tile)


class DetectionTask(Task):
    default_budget = 0.95

    def __init__(
        self,
        request: ExportRequest,
        checkpoint: DetectorCheckpoint | SingleStage,
        coco: PathLike | None = None,
    ) -> None:
        """Trace the detector. With `coco`, calibrate only on the images that it lists."""
        self.request, self.precision, self._checkpoint = request, request.precision, checkpoint
        self._files = calibration_files(request.calib, coco)
        self.family = family_of(checkpoint.rules)(checkpoint)
        self.sample: SampleWindows | None = None
        self._calibrations: Calibrations = {}
        self._gpu_forms: dict[str, GpuForm] = {}
        self.build = Build(self._empty_model(), self.family.parts.dense["trunk"])
        macs = self.family.window_macs(self.build.model)
        self.build.update(macs_per_pixel=round(macs / checkpoint.tile**2))

    def _empty_model(self) -> Model:
        checkpoint, request = self._checkpoint, self.request
        wavelengths = checkpoint.wavelengths_nm
        if self._files and not wavelengths:
            with converted(open_cube(self._files[0])) as cube:
                wavelengths = cube.wavelengths_nm if cube.bands == checkpoint.bands else None
        if isinstance(checkpoint, SingleStage):
            detector = Detector(checkpoint.rules, tuple(range(1, len(request.names) + 1)), 0)
        else:
            channels = checkpoint.network.design.channels
            detector = Detector(checkpoint.rules, tuple(checkpoint.categories), channels)
        return request.empty_model(
            architecture=checkpoint.arch,
            bands=checkpoint.bands,
            wavelengths_nm=wavelengths,
            tile=checkpoint.tile,
            detector=detector,
        )

    def add_fp32(self) -> None:
        self.exact = add_cpu(self.build, self.family, trunk_of("fp32", "cpu"), {})
        """The CPU's FP32 stages. Their MODEL is as it was when they were added."""
        whole = self.family.whole(self.exact)
        (self.request.folder / PLAIN_GRAPH).write_bytes(whole.to_bytes())
        if self._files and (self.request.checked or self.precision == "int8"):
            self._draw_sample()
        if self.request.checked and isinstance(self._checkpoint, DetectorCheckpoint):
            window = self.sample.fit[0] if self.sample else None
            with closing(self._fp32_workers(any_size=True)) as workers:
                found = check_with_pytorch(
                    self.request.source, self._checkpoint, whole, workers, window
                )
            self.build.note(pytorch=found)

    def _fp32_workers(self, any_size: bool = False) -> WindowWorkers:
        choice = Choice(ONNXRUNTIME.name, self.exact.trunk)
        threads = torch.get_num_threads()
        return open_workers(self.exact.model, choice, threads=threads, any_size=any_size)

    def _draw_sample(self) -> None:
        try:
            with closing(self._fp32_workers()) as workers:
                self.sample = draw_windows(self._files, workers)
        except SwathError:
            if self.request.checked or not self.exact.rules.min_score:
                raise
            # Early in training nothing may pass the threshold, and the heads need boxes to watch.
            self.exact = replace(self.exact, model=with_run_options(self.exact.model, 0, None))
            self._draw_sample()

    def learn_light(self) -> None:
        checkpoint, sample = self._checkpoint, self.sample
        own = checkpoint.spectra if isinstance(checkpoint, DetectorCheckpoint) else None
        windows = affordable(self.build, sample.held_out) if sample else []
        before = sample.expected[: len(windows)] if sample else []
        with ExitStack() as stack:
            workers = stack.enter_context(closing(self._fp32_workers())) if windows else None

            def share_changed(changed: list[Floats]) -> float:
                assert workers
                found = workers.map(
                    workers.detect_window, list(map(workers.encoding.apply, changed))
                )
                return 1 - agreement(found, before)[0]

            learn_light(
                self.build, own, self._files, windows, share_changed, self.precision == "int8"
            )

    def calibrate(self) -> None:
        sample, model = self.sample, self.build.model
        assert sample
        with closing(self._fp32_workers(any_size=True)) as workers:
            seen = (window_side(model),) * 2
            stored = to_calibrate_on(self.build, sample.fit)
            images = [workers.prepared(workers.encoding.apply(each), seen) for each in stored]
            batch = np.concatenate(images).transpose(0, 3, 1, 2)
            quick = self.request.effort is Effort.QUICK
            self._calibrations = self.family.calibrate(workers, images, batch, quick)
        self.build.set_calibrated_range(stored)
        if self.request.checked and self._guard:
            counts = zip(model.classes, self._guard.counts(), strict=True)
            absent = [name for name, count in counts if not count]
            warn_of_absent(absent, "the windows that were searched")
            self.build.note(calibration=CalibrationReport(absent))

    @cached_property
    def _guard(self) -> ObjectGuard | None:
        return ObjectGuard.of(self.build.model, self.sample, self.budget) if self.sample else None

    def guard(self, precision: str) -> ObjectGuard | None:
        return self._guard

    @property
    def _float_choices(self) -> list[list[str]]:
        parts = list(self.family.float_order)
        return [parts[:count] for count in range(len(parts) + 1)]

    def cpu_int8(self) -> Int8Form:
        assert self.sample
        report = PrecisionReport(
            calibration_tiles=len(self.sample.fit),
            held_out_tiles=len(self.sample.held_out),
            objects=agreement(self.sample.expected, self.sample.expected)[1],
        )
        write = partial(add_cpu_int8, self.build, self.family, self._calibrations)
        return Int8Form(write, self._float_choices, lambda kept: replace(report, float_parts=kept))

    def add_streamed(self) -> None:
        if self.family.keeps_to_windows:
            self.build.note(not_streamable=self.family.keeps_to_windows)
            return
        trunks = [g for g in self.build.model.graphs if (g.stage, g.family) == ("trunk", "cpu")]
        add_streamed_trunk(self.build, trunks if self.request.checked else trunks[-1:])

    def _add_gpu(self, form: GpuForm) -> None:
        self._gpu_forms[form.trunk.precision] = form
        add_gpu(self.build, self.family, form)

    def tensorrt_int8(self) -> Int8Form:
        def write(kept: list[str]) -> None:
            self._add_gpu(gpu_int8_form(self.family, self._calibrations, kept))

        return Int8Form(write, self._float_choices, lambda kept: PrecisionReport(float_parts=kept))

    def add_tensorrt_fp16(self) -> None:
        self._add_gpu(GpuForm(trunk_of("fp16", "tensorrt"), self.family.parts.dense, to_half))

    def add_tensorrt_fp32(self, needed: bool) -> bool:
        if needed:
            self._add_gpu(GpuForm(trunk_of("fp32", "tensorrt"), self.family.parts.dense))
        return needed

    def finish(self) -> None:
        build = self.build
        if not self.request.checked:
            if candidates(build.model, [NATIVE.name], "continuous", "int8"):
                build.update(default_mode="continuous")
            return
        written = [form for form in self._gpu_forms.values() if form.trunk in build.model.graphs]
        add_gpu_streamed_trunks(build, written)
        choose_mode(build, self.sample, self.budget)
        self._add_sample()

    def _add_sample(self) -> None:
        model = self.build.model
        crops = synthetic_crops(model)
        if self.sample and model.tile >= 2 * CROP:
            start = model.tile // 2 - CROP
            middle = self.sample.held_out[0][start : start + CROP, start : start + 2 * CROP]
            crops = np.stack(np.split(middle, 2, 1))
        answers = {}
        for graph in model.graphs:
            if graph.takes_lines and graph.family in ("cpu", "tensorrt"):
                choice = as_written(graph) if graph.for_gpu else Choice(ONNXRUNTIME.name, graph)
                answers[answer_key(graph)] = expected_answer(model, choice, crops)
        write_sample(model, Sample(crops.astype(np.float32), answers))
