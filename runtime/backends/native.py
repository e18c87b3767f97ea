"""Swath's own engine for CPUs: networks in INT8, and classifiers of single pixels in FP32."""

from functools import partial
from typing import Any

import numpy as np

from ...cpp_ext.engine import Engine, instruction_sets
from ...formats.model.native_plan import FAMILIES as PLAN_FAMILIES
from ...formats.model.native_plan import NativePlan, load_plan
from ...formats.model.pixel_plan import FAMILY as PIXEL_FAMILY
from ..processor import processor_facts
from .base import WITH_CONFIDENCE, Arrays, Job, Runner
from .confidence import load_with_host_confidence
from .native_pixels import PixelRunner
from .profiling import LayerTimes, active_recorder

FAMILIES = (*PLAN_FAMILIES.values(), PIXEL_FAMILY)


def unusable(plain: bool = False) -> str | None:
    if instruction_sets():
        return None
    return "Swath was installed without a C++ compiler. Install g++, then install Swath again."


def is_fastest() -> bool:
    """Tell whether the engine should beat the libraries on this CPU.

    The portable kernels are a reference, and AMX outruns the vector units that the rest use.
    """
    has_amx = "amx_int8" in processor_facts().get("flags", "")
    # Under emulation those flags are the host's.
    return kernels().startswith("neon") or (kernels() != "portable" and not has_amx)


def kernels() -> str:
    """Return the instruction set that the engine uses on this CPU, such as `neon-dotprod`."""
    return instruction_sets()[0]


def load(job: Job, plain: bool = False) -> list[Runner]:
    """Open a runner for each stream. `plain` takes the portable kernels, the reference."""
    if job.graph.family == PIXEL_FAMILY:
        return load_with_host_confidence(
            lambda job: [PixelRunner(job, plain) for _ in range(job.streams)], job
        )
    plan = load_plan(job.path)
    instruction_set = instruction_sets().index("portable") * plain
    return [open_plan(job, plan, instruction_set) for _ in range(job.streams)]


def open_plan(job: Job, plan: NativePlan, instruction_set: int = 0) -> Runner:
    if job.graph.takes_lines:
        return (_TrunkRunner if plan.maps else _SegmentationRunner)(job, plan, instruction_set)
    head = _MaskHeadRunner if job.graph.stage == "mask" else _BoxHeadRunner
    return head(job, plan, instruction_set)


def _open_engine(job: Job, plan: NativePlan, **settings: Any) -> Engine:
    """Make an `Engine` that reports to the recorder of layer times, if one is active."""
    recorder = active_recorder()
    engine = Engine(plan, timed=recorder is not None, **settings)
    if recorder:
        recorder.at_end(partial(_report_layers, recorder, engine, plan, job.graph.stage))
    return engine


def _report_layers(recorder: LayerTimes, engine: Engine, plan: NativePlan, stage: str) -> None:
    """Record each layer's time under its number and shape, as a plan's layers have no names."""
    tensors = plan.tensors
    timed = zip(plan.layers, engine.layer_seconds(), strict=True)
    for number, (layer, seconds) in enumerate(timed, 1):
        inputs = "+".join(str(tensors[index].channels) for index in layer.inputs)
        name = f"layer {number}: {inputs} to {layer.output.channels} channels"
        if layer.output.stride > 1:
            name += f" at 1/{layer.output.stride} size"
        height, width = layer.window.size
        kind = f"{layer.kind} {height}x{width}" if "conv" in layer.kind else layer.kind
        recorder.add(stage, name, kind, seconds)


class _OnEngine:
    _engine: Engine

    def reset(self) -> None:
        self._engine.reset()

    def close(self) -> None:
        self._engine.close()


def _engine_for_lines(job: Job, plan: NativePlan, instruction_set: int) -> Engine:
    stream = job.model.continuous if job.graph.mode == "continuous" else None
    return _open_engine(
        job,
        plan,
        lines=job.lines,
        samples=job.samples,
        workers=job.workers,
        logits=job.output == "logits",
        with_confidence=job.output == WITH_CONFIDENCE,
        delay=stream.delay if stream else None,
        window=stream.gate_window if stream else None,
        instruction_set=instruction_set,
        batch=job.batch,
    )


def _valid_lines(inputs: Arrays) -> int:
    return int(np.count_nonzero(inputs["valid"]) if "valid" in inputs else inputs["lines"].shape[1])


class _SegmentationRunner(_OnEngine):
    """A segmentation network, in either mode."""

    def __init__(self, job: Job, plan: NativePlan, instruction_set: int) -> None:
        self._name = job.output
        self._output = job.new_output()
        self._engine = _engine_for_lines(job, plan, instruction_set)

    def run(self, inputs: Arrays) -> Arrays:
        self._engine.run(inputs["lines"], _valid_lines(inputs), self._output)
        return {self._name: self._output}


class _TrunkRunner(_OnEngine):
    """A detector's streamed trunk. After a `reset` it can go on at another width."""

    def __init__(self, job: Job, plan: NativePlan, instruction_set: int) -> None:
        self._engine = _engine_for_lines(job, plan, instruction_set)
        self._samples = job.samples

    def run(self, inputs: Arrays) -> Arrays:
        (lines,) = inputs["lines"]
        if lines.shape[1] != self._samples:
            self._samples = lines.shape[1]
            self._engine.reset(self._samples)
        maps = self._engine.advance(lines, _valid_lines(inputs))
        return {f"map{index}": values[None] for index, values in enumerate(maps)}


class _BoxHeadRunner(_OnEngine):
    """A box head, run in its caller's thread. Each box is a pixel, with pooled values for bands."""

    def __init__(self, job: Job, plan: NativePlan, instruction_set: int) -> None:
        self._engine = _open_engine(
            job,
            plan,
            lines=1,
            samples=job.batch,
            workers=1,
            logits=True,
            instruction_set=instruction_set,
        )
        self._predictions = np.zeros((plan.tensors[-1].channels, job.batch), np.float32)

    def run(self, inputs: Arrays) -> Arrays:
        pooled = inputs["pooled"]
        self._engine.run(pooled.reshape(1, 1, len(pooled), -1), 1, self._predictions)
        return {"predictions": self._predictions.T}


class _MaskHeadRunner(_OnEngine):
    """A mask head. Each bin holds the logits of the four cells that it becomes."""

    def __init__(self, job: Job, plan: NativePlan, instruction_set: int) -> None:
        assert job.model.detector
        count = job.batch
        bins = job.model.detector.rules.mask_bins
        self._engine = _open_engine(
            job,
            plan,
            lines=bins,
            samples=bins,
            workers=1,
            logits=True,
            instruction_set=instruction_set,
            batch=count,
            stack=count,
        )
        classes = plan.tensors[-1].channels // 4
        self._logits = np.zeros((count, 2, 2, classes, bins, bins), np.float32)

    def run(self, inputs: Arrays) -> Arrays:
        count, bins = inputs["pooled"].shape[:2]
        self._engine.run(inputs["pooled"], bins, self._logits)
        own = self._logits[np.arange(count), :, :, inputs["labels"].astype(np.intp)]
        masks = 0.5 + 0.5 * np.tanh(0.5 * own.transpose(0, 3, 1, 4, 2))
        quality = np.ones(count, np.float32)
        return {"masks": masks.reshape(count, 2 * bins, 2 * bins), "quality": quality}
