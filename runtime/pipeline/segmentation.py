"""The half of a run that needs a network: ingest, inference and the rows' way to the writer."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from ...cpp_ext.buffers import Zeros, aligned_zeros
from ...cpp_ext.ingest.plan import Counts, Ingest
from ..backends.catalogue import kernels_of
from ..backends.tensorrt.ingest import GpuIngest
from ..inference.isolated import IsolatedSegmenter
from ..inference.segmenter import Segmenter
from .assembler import Assembler
from .inference import Inference
from .intake import Intake
from .logbook.screening import LineScreen
from .memory import memory_mb, peak_memory_mb
from .preview import Preview
from .results import ResultRing
from .stage import Stage
from .strips import StripQueue
from .writer import ResultWriter


@dataclass(frozen=True)
class LoadedModel:
    """A loaded MODEL, and the ingest that feeds it."""

    segmenter: Segmenter
    ingest: Ingest
    min_confidence: int | None = None
    """None unless the segmenter gives confidences."""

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
        on_strip = preview.add_strip if preview else None
        self._assembler = Assembler(
            network.ingest, self.strips, segmenter, intake, screen, on_strip
        )
        self.results = ResultRing(segmenter, plan.samples, network.min_confidence)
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
                    self._assembler.add(batch)
                    if self._preview and not self._live:
                        self._preview.flush()
            finally:
                self._intake.release(batch)
        self._assembler.finish()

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
        return _pixels(self._assembler.counts) | {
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
    return _pixels(Counts(0, 0, 0)) | names | {"strip": 0, "peak_memory_mb": peak_memory_mb()}


def _pixels(counts: Counts) -> dict[str, Any]:
    return {f"pixels_{name}": count for name, count in counts._asdict().items()}
