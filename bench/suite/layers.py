"""Times each layer of the network. Timing slows a backend, so it has a pass of its own."""

from contextlib import closing
from itertools import cycle, islice
from typing import Any

import numpy as np

from ...runtime.backends.profiling import recording_layers
from ...runtime.selection.segmenters import segmenter_for
from ...runtime.selection.trusted import trusted_choice
from ..board.sensors import printable
from .cases import Case
from .load import Load
from .workload import pattern


def time_layers(load: Load, case: Case, lines: int) -> list[dict[str, Any]]:
    """Run at least that many lines, and give the layers in the order in which they ran.

    The list is empty if the backend reports no times.
    """
    model = load.model
    stored = pattern(model, load.folder, load.samples).swapaxes(1, 2)
    # Choosing may run the backend's check, whose layers must not be counted.
    choice = trusted_choice(model, case.backend, case.mode, case.precision)
    with (
        recording_layers() as layers,
        closing(
            segmenter_for(model, choice, case.samples, strip=case.strip, threads=case.threads)
        ) as segmenter,
    ):
        encoded = cycle(map(segmenter.encoding.apply, stored))
        strips = -(-lines // segmenter.strip)
        for _ in range(strips):
            segmenter.push(np.stack(list(islice(encoded, segmenter.strip))))
        segmenter.finish()
    total = sum(layer.seconds for layer in layers)
    return [
        {
            "name": printable(layer.name),
            "kind": printable(layer.kind),
            "ms_per_line": 1000 * layer.seconds / (strips * segmenter.strip),
            "share": layer.seconds / total,
        }
        for layer in layers
        if layer.seconds > 0
    ]
