"""Watches stages with several inputs, on what a real detection gives them."""

from collections.abc import Mapping, Sequence

import numpy as np

from ....formats.normalisation import Floats
from ....runtime.detection.loading import LoadedStages
from ....runtime.detection.stages import Array, StagedModel, window_side
from ...graph.network import Network
from ...graph.probe import open_session_for
from ...int8.calibration import Calibration, extend_range
from ..calibration import MAX_MASKS


class _RangeRecorder:
    """Stands in for `stages`, and notes the range of every tensor in `parts` as they are called."""

    def __init__(self, stages: LoadedStages, parts: Mapping[str, Network], masks: int) -> None:
        self._stages, self._masks = stages, masks
        self._drawn = 0
        self.ranges: dict[str, dict[str, tuple[float, float]]] = {name: {} for name in parts}
        self._sessions = {
            name: open_session_for(part, part.producers()) for name, part in parts.items()
        }

    def trunk(self, image: Array) -> Sequence[Array]:
        self._drawn = 0
        return self._stages.trunk(image)

    def head(self, name: str, boxes: Array, labels: Array) -> Sequence[Array]:
        # The best objects come first.
        if name in self._sessions and (name != "mask" or self._drawn < self._masks):
            self._drawn += len(boxes) * (name == "mask")
            session, ranges = self._sessions[name], self.ranges[name]
            results = session.run(None, self._stages.inputs(name, boxes, labels))
            for port, values in zip(session.get_outputs(), results, strict=True):
                extend_range(ranges, port.name, values)
        return self._stages.head(name, boxes, labels)

    def close(self) -> None:
        self._sessions = {}


def calibrate_stages(
    parts: Mapping[str, Network],
    stages: LoadedStages,
    staged: StagedModel,
    images: Sequence[Floats],
) -> dict[str, Calibration]:
    """Measure the ranges in `parts` on prepared `images`. Weights round to the nearest integer."""
    recorder = _RangeRecorder(stages, parts, -(-MAX_MASKS // len(images)))
    side = window_side(staged.model)
    for image in images if parts else ():
        staged.find(recorder, image, (side, side))
    one = np.ones(1, np.float32)
    return {name: Calibration(part, one, recorder.ranges[name], {}) for name, part in parts.items()}
