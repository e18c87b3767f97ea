"""Makes continuous mode a detector's default if it finds what windows do."""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from ....formats.annotations.instances import Instance
from ....formats.model.detector import grain, window_overlap
from ....formats.model.folder import Model
from ....formats.model.report import ContinuousReport
from ....runtime.backends import Choice, candidates
from ....runtime.backends.catalogue import NATIVE, ONNXRUNTIME
from ....runtime.detection.stages import Array
from ....runtime.planning.flight_shape import FlightShape
from ....runtime.planning.segmenters import segmenter_for
from ...steps.build import Build
from ..agreement import agreement
from ..calibration import SampleWindows

MARGIN = 0.02
"""By which continuous mode may agree with windows less than windows on a moved grid do."""
_SCENE_MACS = 3e11
_MIN_SIDE, _MAX_SIDE = 2, 5  # of the scene, in windows


def choose_mode(build: Build, sample: SampleWindows | None, budget: float) -> None:
    """Default to continuous mode if it agrees with windows to `budget`, or as moved ones do."""
    model = build.model
    if not model.continuous:
        return
    note = ContinuousReport(model.continuous.delay)
    if sample and candidates(model, [NATIVE.name], "continuous", "int8"):
        names = [ONNXRUNTIME.name if NATIVE.unusable() else NATIVE.name]
        (streamed,) = candidates(model, names, "continuous", "int8")
        (tiles,) = candidates(model, [ONNXRUNTIME.name], "tiles", "int8")
        scene = _scene(model, tiles, sample)
        wanted = [_objects(model, tiles, scene)]
        share, count = agreement([_objects(model, streamed, scene)], wanted)
        note = replace(note, agreement_with_tiles=share, objects=count)
        if share < budget:
            shift = (model.tile - window_overlap(model.tile)) // 2
            moved = _objects(model, tiles, scene, shift - shift % grain(model.tile))
            yardstick = agreement([moved], wanted)[0]
            note = replace(note, agreement_of_moved_tiles=yardstick)
            budget = yardstick - MARGIN
        if share >= budget and count:
            build.update(default_mode="continuous")
    build.note(continuous=note)


def _scene(model: Model, choice: Choice, sample: SampleWindows) -> Array:
    """Return the windows with most objects in them, encoded and laid side by side."""
    affordable = math.sqrt(_SCENE_MACS / max(model.macs_per_pixel * model.tile**2, 1))
    pairs = zip(sample.held_out, sample.fit, strict=False)
    windows = [window for pair in pairs for window in pair]
    side = max(min(int(affordable), _MAX_SIDE, math.isqrt(len(windows))), _MIN_SIDE)
    encoded = [
        model.encoding(choice.graph).apply(windows[k % len(windows)]) for k in range(side**2)
    ]
    return np.concatenate([np.concatenate(encoded[k::side], 1) for k in range(side)])


def _objects(model: Model, choice: Choice, scene: Array, shift: int = 0) -> list[Instance]:
    """Find objects as a flight does, with `shift` blank lines and samples before the scene."""
    blank = choice.graph.input_zero_point
    scene = np.pad(scene, [(shift, 0), (shift, 0), (0, 0)], constant_values=blank)
    valid = np.pad(np.full(np.subtract(scene.shape[:2], shift), True), [(shift, 0)] * 2)
    with closing(segmenter_for(model, choice, FlightShape(scene.shape[1]))) as segmenter:
        for top in range(0, len(scene), segmenter.strip):
            rows = slice(top, top + segmenter.strip)
            segmenter.push(scene[rows], top, valid[rows])
        segmenter.finish()
        found = segmenter.take_objects() or []
    return [replace(each, top=each.top - shift, left=each.left - shift) for each in found]
