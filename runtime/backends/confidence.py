"""Classes with their confidence: the margin between the two best logits, as a byte.

Such a pixel is a uint16 with the network's output k in its low byte and the confidence in its high
one, so its rows have the shape of class rows and are cut and stitched like them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import WITH_CONFIDENCE, Arrays, Job, Runner
from .graph_file import TYPES, FilePort, GraphFile

STEPS_PER_LOGIT = 32  # as in the native engine's outputs.h
_MAX_STEPS = 254


def classes_with_confidence(logits: NDArray[Any], axis: int) -> NDArray[np.uint16]:
    """Pack each pixel's class and confidence, from logits along `axis`. A tie has confidence 1."""
    first, *others = np.moveaxis(logits, axis, 0)
    best = first.copy()
    second = np.full(first.shape, -np.inf, np.float32)
    winner = np.zeros(first.shape, np.uint8)
    lower = np.empty_like(best)
    for k, plane in enumerate(others, 1):
        np.maximum(winner, (plane > best).view(np.uint8) * np.uint8(k), out=winner)
        np.maximum(second, np.minimum(plane, best, out=lower), out=second)
        np.maximum(best, plane, out=best)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.fmin(np.fmax((best - second) * STEPS_PER_LOGIT, 0), _MAX_STEPS).astype(np.uint16)
    packed: NDArray[np.uint16] = (steps + 1) << 8 | winner
    return packed


def add_confidence(graph: GraphFile, classes: int) -> FilePort:
    """Compute the same in a graph, so that two bytes a pixel leave a GPU and not every logit.

    Returns the new output, uint8 `[batch, lines, samples, 2]`.
    """

    def scalar(value: float) -> str:
        return graph.constant(np.array(value, np.float32))

    def rank(ranked: str, place: int) -> str:
        return graph.add("Gather", ranked, graph.constant(np.array([place], np.int64)), axis=1)

    logits = "logits"
    if classes == 1:  # Its rival is a class that is as unlikely as can be.
        pads = graph.constant(np.array([0, 0, 0, 0, 0, 1, 0, 0], np.int64))
        logits = graph.add("Pad", logits, pads, scalar(-1e30))
    two = graph.constant(np.array([2], np.int64))
    best = graph.add("TopK", logits, two, writes=["added:best", "added:winners"], axis=1)
    margin = graph.add("Sub", rank(best, 0), rank(best, 1))
    steps = graph.add("Mul", margin, scalar(STEPS_PER_LOGIT))
    limited = graph.add("Floor", graph.add("Min", steps, scalar(_MAX_STEPS)))
    positive = graph.add("Greater", steps, scalar(0))  # false for NaN too
    steps = graph.add("Where", positive, limited, scalar(0))
    winner = graph.add("Cast", rank("added:winners", 0), to=TYPES["float32"])
    pairs = graph.add("Concat", winner, graph.add("Add", steps, scalar(1)), axis=1)
    pairs = graph.add("Transpose", pairs, perm=[0, 2, 3, 1])
    graph.add("Cast", pairs, writes=[WITH_CONFIDENCE], to=TYPES["uint8"])
    return FilePort(WITH_CONFIDENCE, "uint8", (-1, -1, -1, 2))


def as_packed(pairs: NDArray[np.uint8]) -> NDArray[np.uint16]:
    """View the byte pairs of the output that `add_confidence` gives a graph as packed pixels."""
    return pairs.view("<u2")[..., 0]


def load_with_host_confidence(load: Callable[[Job], list[Runner]], job: Job) -> list[Runner]:
    """Call `load(job)`, adding the confidence on the host for a backend that only gives logits."""
    if job.output != WITH_CONFIDENCE:
        return load(job)
    return [_HostConfidenceRunner(runner) for runner in load(replace(job, output="logits"))]


class _HostConfidenceRunner:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def run(self, inputs: Arrays) -> Arrays:
        return {
            WITH_CONFIDENCE: classes_with_confidence(self._runner.run(inputs)["logits"], axis=1)
        }

    def reset(self) -> None:
        self._runner.reset()

    def close(self) -> None:
        self._runner.close()
