"""Flies the MODEL as `swath run` would, and holds its classes to those of the user's own file."""

from pathlib import Path

import numpy as np

from ...formats.errors import SwathError, first_line
from ...formats.model.report import SourceComparison
from ...formats.normalisation import Floats
from ...runtime.backends.catalogue import ONNXRUNTIME
from ...runtime.planning.checks.answers import patches, value_range
from ..graph.foreign.trials import output_or_none
from ..graph.probe import LOGIT_TOLERANCE, logits
from ..steps.build import Build
from .comparison import fitted, in_pieces, network_input, segment_each
from .importing import Imported

_TILES = 2  # on a side of the stretch that is flown
_MIN_FP32 = 0.98
# The guard has held INT8 to its budget on far more pixels. One stretch may be a hard one.
_SHARE_OF_BUDGET = 0.8


class FlightCheck:
    def __init__(
        self, build: Build, imported: Imported, scene: Floats | None, source: Path
    ) -> None:
        """Fly over a corner of `scene`, or over made-up spectra."""
        self._build, self._imported, self._source = build, imported, source
        side = _TILES * build.model.tile
        self._data = f"a stretch of {side} x {side}" if scene is not None else "made-up spectra"
        if scene is None:
            scene = patches(side, side, *value_range(build.model))
        self._stretch = fitted(scene[None], (side, side))[0]
        if imported.file:
            self._stretch = imported.file.as_given(self._stretch)

    def keep_only_a_true_stream(self) -> None:
        """Take continuous mode away if the source answers a larger image otherwise."""
        if self._build.model.continuous:
            share, _ = self._agreement("continuous", "fp32", ONNXRUNTIME.name)
            if share < self._min_fp32:
                self._build.drop_streaming(
                    f"strips give the network's own class to only {share:.1%} of the pixels of a "
                    "larger image, so its answer depends on the size of its input"
                )

    def check(self, budget: float) -> None:
        """Fly tiles in FP32, and then the default. Raise SwathError if either answers otherwise."""
        model = self._build.model
        mode, int8 = model.default_mode, model.report.int8
        # The backends that export has seen to work stand in the order in which a run tries them.
        sound = int8.agreement[mode] if int8 else model.report.fp32["logit_error"][mode]
        least = _SHARE_OF_BUDGET * min(budget, self._min_fp32) if int8 else self._min_fp32
        self._fly("tiles", "fp32", ONNXRUNTIME.name, self._min_fp32)
        flown = self._fly(mode, "int8" if int8 else "fp32", next(iter(sound)), least)
        self._build.note(flown=flown)

    def _fly(self, mode: str, precision: str, backend: str, least: float) -> SourceComparison:
        what = f"{mode} mode, in {precision.upper()} on {backend}"
        fix = "Export it in float32, ending in its scores; if it is so already, report it."
        try:
            share, reference = self._agreement(mode, precision, backend)
        except Exception as error:  # The backends' exceptions share no narrower base.
            cause = f"makes a MODEL that does not run in {what}: {first_line(error)}"
            raise SwathError(self._source, cause, fix) from error
        if share < least:
            cause = f"agrees with its MODEL on only {share:.1%} of pixels in {what}"
            raise SwathError(self._source, cause, fix)
        return SourceComparison(reference, share, self._data)

    @property
    def _min_fp32(self) -> float:
        file = self._imported.file
        return min(_MIN_FP32, file.min_agreement) if file else _MIN_FP32

    def _agreement(self, mode: str, precision: str, backend: str) -> tuple[float, str]:
        """Return the share of the stretch on which a flight is right, and by what reference."""
        build, imported, model = self._build, self._imported, self._build.model
        images = self._stretch[None]
        classes = segment_each(model, images, mode=mode, precision=precision, backend=backend)
        if mode == "tiles":
            tile = model.tile, model.tile
            images = np.moveaxis(in_pieces(np.moveaxis(images, -1, 1), tile), 1, -1)
            classes = in_pieces(classes, tile)
        has_windows = mode != "tiles" and model.continuous and model.continuous.gate_window
        if imported.file and not has_windows:
            share = imported.file.share_allowed(classes, images, model.normalisation)
            if share is not None:
                return share, imported.reference
        inputs = network_input(model, images)
        scores = None if has_windows else output_or_none(imported.network, inputs)
        if scores is None:
            scores = logits(
                build.network if mode == "tiles" else build.windowed(build.network), inputs
            )
        behind = scores.max(1) - np.take_along_axis(scores, classes[:, None].astype(int), 1)[:, 0]
        share = float(np.mean(behind <= LOGIT_TOLERANCE * np.ptp(scores)))
        return share, "the plain graph" + " with sliding windows" * bool(has_windows)
