"""Decides whether continuous mode may be a model's default."""

from dataclasses import replace

import numpy as np

from ...formats.errors import SwathError
from ...formats.model.report import ContinuousReport
from ...formats.normalisation import Floats
from ...runtime.inference.segmenter import Classes
from ..steps.build import Build
from ..streaming.gates import depends_on_tile_edges
from .comparison import segment_each

MARGIN = 0.005
# A network that has learnt its tile's edges disagrees with itself on a moved grid too, so for one
# that may have, that yardstick alone is too lax.
_MIN_AGREEMENT = 0.9


def choose_default_mode(build: Build, scene: Floats | None) -> None:
    """Make continuous mode the default if it agrees with tiles on `scene`.

    There are no labels, so it may depart from them as far as moving their grid by half a tile does.
    """
    model = build.model
    if model.continuous is None:
        return
    record = ContinuousReport(model.continuous.delay)
    holds = model.continuous.gate_window is None
    continuous = None
    if scene is not None:
        top, left = (min(model.tile, size) // 2 for size in scene.shape[:2])

        def segment(image: Floats, mode: str) -> Classes:
            return segment_each(
                model, image[None], mode=mode, backend="onnxruntime", precision="fp32"
            ).squeeze(0)

        tiles = segment(scene, "tiles")[top:, left:]
        moved = float(np.mean(segment(scene[top:, left:], "tiles") == tiles))
        continuous = float(np.mean(segment(scene, "continuous")[top:, left:] == tiles))
        record = replace(record, agreement_with_tiles=continuous, agreement_of_moved_tiles=moved)
        holds = continuous >= moved - MARGIN
    shown = holds and continuous is not None and continuous >= _MIN_AGREEMENT
    if not shown and depends_on_tile_edges(build.network, model.tile):
        finding = "--calib would measure whether it can do without them"
        if continuous is not None:
            finding = f"without them it agrees with itself on {continuous:.1%} of pixels"
        reason = f"every pixel of this network sees its tile's edges, and {finding}"
        build.drop_streaming(f"{reason}. --mode continuous runs it in tiles")
        build.note(keeps_to_tiles=reason)
        return
    build.note(continuous=record)
    build.update(default_mode="continuous" if holds else "tiles")


def keep_look_ahead(build: Build, lines: int, source: object) -> None:
    """Make continuous mode the default. Raise SwathError if it looks over `lines` lines ahead."""
    geometry = build.model.continuous
    if geometry is None or geometry.delay > lines:
        found = geometry.delay if geometry else f"no stream ({build.model.report.not_streamable})"
        cause = f"was fitted to look {lines} lines ahead, but gives {found}"
        raise SwathError(source, cause, "Leave out --tile, or run swath shrink --look-ahead again.")
    build.update(default_mode="continuous")
