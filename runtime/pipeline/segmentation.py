"""The half of a run that needs a network: ingest, inference and the rows' way to the writer."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...cpp_ext.buffers import Zeros, aligned_zeros
from ...cpp_ext.ingest.plan import Counts, Ingest
from ..backends.catalogue import kernels_of
from ..backends.tensorrt.ingest import GpuIngest
from ..inference.isolated import IsolatedSegmenter
from ..inference.segmenter import Segmenter
from ..light.follower import NO_REPLAY, LightFollower, Replay
from ..light.novelty import Novelty
from ..light.setup import LightSetup
from .assembler import Assembler
from .inference import Inference
from .intake import Intake
from .light_steps import LightSteps
from .logbook.keeper import Logbook
from .logbook.memory import memory_mb, peak_memory_mb
from .logbook.screening import LineScreen
from .preview import Preview
from .results import ResultRing
from .stage import Stage
from .strips import Strip, StripQueue
from .writer import ResultWriter


@dataclass(frozen=True)
class LoadedModel:
    """A loaded MODEL, and the ingest that feeds it."""

    segmenter: Segmenter
    ingest: Ingest
    min_confidence: int | None = None
    """None unless the segmenter gives confidences."""
    light: LightSetup | None = None
    max_novelty: int | None = None
    """None unless the novelty is wanted."""

    @property
    def zeros(self) -> Zeros:
        return self.ingest.zeros if isinstance(self.ingest, GpuIngest) else aligned_zeros


class Segmentation:
    """`assemble`, `inference.run` and `write` are the bodies of three stages."""

    def __init__(
        self,
        network: LoadedModel,
        intake: Intake,
        screen: LineScreen,
        writer: ResultWriter,
        preview: Preview | None,
        max_delay: float | None,
        logbook: Logbook,
        wavelengths_nm: Sequence[float] | None = None,
        replay: Replay = NO_REPLAY,
    ) -> None:
        """Connect the three stages. `max_delay` is None unless the source is live."""
        self.segmenter = segmenter = network.segmenter
        self._ingest, self._intake, self._screen = network.ingest, intake, screen
        self._writer = writer
        self._preview = preview
        self._live = max_delay is not None
        plan = network.ingest.plan
        shape = segmenter.strip, plan.samples, plan.bands
        self.strips = StripQueue(
            shape, plan.encoding.dtype, max_delay, network.zeros, intake.ingest.on_missed
        )
        self._assembler = Assembler(
            network.ingest,
            self.strips,
            segmenter,
            intake,
            screen,
            logbook.events,
            wavelengths_nm,
            self._on_strip,
        )
        self._novelty = self._follower = self._light_steps = None
        if light := network.light:
            on_event = partial(logbook.events.add, "light")
            self._follower = LightFollower(
                light, network.ingest, replay, on_event, logbook.add_correction
            )
            self._light_steps = LightSteps(self._follower, self._assembler.add)
            self._novelty = Novelty(light.spectra, plan.encoding) if network.max_novelty else None
        self.results = ResultRing(
            segmenter, plan.samples, network.min_confidence, network.max_novelty
        )
        self.inference = Inference(segmenter, self.strips, self.results, intake.next_line)
        self._finds_objects = segmenter.take_objects() is not None
        self._child_mb = 0.0
        self.began: float | None = None

    def assemble(self, stage: Stage) -> None:
        while batch := self._intake.take(self._intake.ingest):
            if self.began is None and len(batch.lines):
                self.began = float(batch.times[0, 0])
            try:
                with stage:
                    (self._light_steps or self._assembler).add(batch)
                    if self._preview and not self._live:
                        self._preview.flush()
            finally:
                self._intake.release(batch)
        if self._light_steps:
            self._light_steps.finish()
        self._assembler.finish()

    def _on_strip(self, strip: Strip) -> None:
        if self._preview:
            self._preview.add_strip(strip)
        if self._novelty:
            if strip.novelty is None:
                strip.novelty = np.empty(strip.valid.shape, np.uint8)
            rows = slice(strip.count)
            self._novelty(strip.lines[rows], strip.valid[rows], strip.novelty[rows])

    def write(self, stage: Stage) -> None:
        while rows := self.results.take():
            with stage:
                self._writer.write(rows)
            self.results.release(rows)

    def figures(self) -> dict[str, Any]:
        """Return this half's fields of the report."""
        segmenter = self.segmenter
        if isinstance(segmenter, IsolatedSegmenter) and segmenter.pid != os.getpid():
            self._child_mb = max(self._child_mb, memory_mb("VmHWM", segmenter.pid) or 0)
        has_range = bool(np.isfinite(self._ingest.plan.high).any())
        return _pixels(self._assembler.counts, has_range) | {
            "lines_in_other_light": self._follower and self._follower.lines_harmed,
            "backend": segmenter.backend,
            "kernels": kernels_of(segmenter.backend),
            "precision": segmenter.precision,
            "mode": segmenter.mode,
            "ingest": self._ingest.name,
            "strip": segmenter.strip,
            "peak_memory_mb": round(peak_memory_mb() + self._child_mb, 1),
            "lines_flagged": self._screen.lines_flagged,
            "objects": self._writer.objects if self._finds_objects else None,
        }


def no_figures() -> dict[str, Any]:
    """Return the same fields for a run that only records."""
    names = dict.fromkeys(("backend", "precision", "mode", "ingest"), "none")
    return (
        _pixels(Counts(0, 0, 0), has_range=False)
        | names
        | {"strip": 0, "peak_memory_mb": peak_memory_mb()}
    )


def _pixels(counts: Counts, has_range: bool) -> dict[str, Any]:
    figures = {f"pixels_{name}": count for name, count in counts._asdict().items()}
    return figures if has_range else figures | {"pixels_drifted": None}
