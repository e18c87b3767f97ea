"""Times each layer of the network. Timing slows a backend, so it has a pass of its own."""

import time
from contextlib import closing
from itertools import cycle, islice
from typing import Any

import numpy as np

from ...runtime.backends.profiling import recording_layers
from ..board.sensors import one_line
from .cases import Case
from .load import Load
from .workload import pattern

_MAX_SECONDS = 2.0  # ONNX Runtime keeps every event in memory
_LOOKAHEADS = 4  # so that draining the look-ahead at the end is a small part of the time


def time_layers(load: Load, case: Case, seconds: float) -> list[dict[str, Any]]:
    """Give each layer that took time. The list is empty if the backend reports no times."""
    model = load.model
    stored = pattern(model, load.folder, load.samples).swapaxes(1, 2)
    # Choosing may run the backend's check, whose layers must not be counted.
    plan = case.plan(model)
    with recording_layers() as layers, closing(plan.open()) as segmenter:
        encoded = cycle(map(segmenter.encoding.apply, stored))
        end = time.monotonic() + min(seconds, _MAX_SECONDS)
        lines = 0
        while lines <= _LOOKAHEADS * segmenter.lookahead or time.monotonic() < end:
            segmenter.push(np.stack(list(islice(encoded, segmenter.strip))))
            lines += segmenter.strip
        segmenter.finish()
    total = sum(layer.seconds for layer in layers)
    return [
        {
            "name": one_line(layer.name),
            "kind": one_line(layer.kind),
            "ms_per_line": 1000 * layer.seconds / lines,
            "share": layer.seconds / total,
        }
        for layer in layers
        if layer.seconds > 0
    ]
