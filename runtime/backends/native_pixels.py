"""The native backend's runner for a classifier that takes one pixel, or one patch, at a time."""

import numpy as np

from ...cpp_ext.engine.pixels import PixelEngine
from ...formats.model.pixel_plan import load_pixel_plan
from ...formats.normalisation import Floats
from .base import Arrays, Job


class PixelRunner:
    """A patch holds zeros beyond its tile or the flight line. The state is the last lines."""

    def __init__(self, job: Job, portable: bool) -> None:
        plan = load_pixel_plan(job.path)
        self._name, self._output = job.output, job.new_output()
        self._engine = PixelEngine(plan, job.workers, portable)
        lines, samples = plan.patch
        self._kept = lines - 1
        top = self._kept if job.graph.mode == "continuous" else lines // 2
        self._inside = np.s_[top : top + job.lines, samples // 2 : samples // 2 + job.samples]
        shape = job.lines + self._kept, job.samples + samples - 1, plan.bands
        self._padded = None if plan.patch == (1, 1) else np.zeros(shape, np.float32)

    def run(self, inputs: Arrays) -> Arrays:
        for image, output in zip(inputs["lines"], self._output, strict=True):
            padded = self._with_margins(image, inputs.get("valid"))
            output[...] = self._engine.run(padded, scores=self._name == "logits")
        return {self._name: self._output}

    def _with_margins(self, image: Floats, valid: Floats | None) -> Floats:
        if self._padded is None:
            return image
        if valid is not None:
            self._padded[: self._kept] = self._padded[len(image) :]
        inside = self._padded[self._inside]
        inside[...] = image
        if valid is not None:
            inside[valid.ravel() == 0] = 0
        return self._padded

    def reset(self) -> None:
        if self._padded is not None:
            self._padded[...] = 0

    def close(self) -> None:
        self._engine.close()
