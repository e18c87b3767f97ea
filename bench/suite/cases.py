"""The configurations that a benchmark sweeps."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ...formats.errors import SwathError
from ...formats.model.detector import window_overlap
from ...formats.model.folder import MODES, Model
from ...runtime.backends.catalogue import BY_NAME
from ...runtime.inference.segmenter import Segmenter
from ...runtime.selection.flight_shape import FlightShape
from ...runtime.selection.segmenters import segmenter_for
from ...runtime.selection.trusted import trusted_choice


@dataclass(frozen=True)
class Case:
    backend: str
    precision: str
    mode: str
    samples: int
    strip: int | None
    threads: int | None

    @property
    def on_cpu(self) -> bool:
        return not BY_NAME[self.backend].on_gpu

    def opener(self, model: Model) -> Callable[[], Segmenter]:
        """Check the backend now, and give a function that opens this case's segmenter."""
        shape = FlightShape(self.samples, self.strip, threads=self.threads)
        choice = trusted_choice(model, self.backend, self.mode, self.precision, shape)
        return partial(segmenter_for, model, choice, shape)


def sweep(
    model: Model,
    widths: Sequence[int],
    backends: Sequence[str],
    precisions: Sequence[str],
    modes: Sequence[str],
    strips: Sequence[int],
    threads: int | None,
) -> tuple[list[Case], list[str]]:
    """Every combination that the MODEL holds, and why the others were left out."""
    modes = modes or [mode for mode in MODES if any(graph.mode == mode for graph in model.graphs)]
    own_strip = model.tile - window_overlap(model.tile)
    if model.detector and "continuous" in modes and any(each != own_strip for each in strips):
        raise SwathError("--strip", "a detector's strip is set by its window", "Leave it out.")
    cases, errors = [], []
    for width, backend, precision, mode in itertools.product(
        widths, backends, precisions or [""], modes
    ):
        heights: Sequence[int | None] = strips if strips and mode == "continuous" else [None]
        # A GPU's engine is built for one shape, so it is checked at one that will be measured.
        shape = FlightShape(width, heights[0], threads=threads)
        try:
            choice = trusted_choice(model, backend, mode, precision or None, shape)
        except SwathError as error:
            if error.subject != str(model.folder):  # a missing backend, not a missing graph
                raise
            errors.append(error)
            continue
        cases += [
            Case(choice.backend, choice.graph.precision, mode, width, strip, threads)
            for strip in heights
        ]
    if not cases:
        raise errors[0]
    skipped = list(dict.fromkeys(f"a case for which the MODEL {error.cause}" for error in errors))
    if strips and not any(case.strip for case in cases):
        skipped.append("--strip, which is for continuous mode")
    return list(dict.fromkeys(cases)), skipped
