"""How sure a class is: the margin between the two best logits, as a byte.

A rated pixel is a uint16 with the network's output k in its low byte and the confidence in its high
one, so rated rows have the shape of class rows and are cut and stitched like them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import Arrays, Job, Runner
from .graph_file import TYPES, FilePort, GraphFile

STEPS_A_LOGIT = 32  # as in the native engine's outputs.h
_MAX_STEPS = 254


def rate(logits: NDArray[Any], axis: int) -> NDArray[np.uint16]:
    """Rated pixels from logits with the classes along `axis`. A tie has confidence 1."""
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
        steps = np.fmin(np.fmax((best - second) * STEPS_A_LOGIT, 0), _MAX_STEPS).astype(np.uint16)
    rated: NDArray[np.uint16] = (steps + 1) << 8 | winner
    return rated


def add_rating(graph: GraphFile, classes: int) -> FilePort:
    """Do the same inside a graph, so that two bytes a pixel leave a GPU and not every logit.

    Returns the new output, uint8 `[batch, lines, samples, 2]`.
    """

    def real(value: float) -> str:
        return graph.constant(np.array(value, np.float32))

    def rank(ranked: str, place: int) -> str:
        return graph.add("Gather", ranked, graph.constant(np.array([place], np.int64)), axis=1)

    logits = "logits"
    if classes == 1:  # Its rival is a class that is as unlikely as can be.
        margins = graph.constant(np.array([0, 0, 0, 0, 0, 1, 0, 0], np.int64))
        logits = graph.add("Pad", logits, margins, real(-1e30))
    two = graph.constant(np.array([2], np.int64))
    best = graph.add("TopK", logits, two, writes=["added:best", "added:winners"], axis=1)
    steps = graph.add("Mul", graph.add("Sub", rank(best, 0), rank(best, 1)), real(STEPS_A_LOGIT))
    limited = graph.add("Floor", graph.add("Min", steps, real(_MAX_STEPS)))
    steps = graph.add("Where", graph.add("Greater", steps, real(0)), limited, real(0))  # NaN too
    winner = graph.add("Cast", rank("added:winners", 0), to=TYPES["float32"])
    pairs = graph.add("Concat", winner, graph.add("Add", steps, real(1)), axis=1)
    pairs = graph.add("Transpose", pairs, perm=[0, 2, 3, 1])
    graph.add("Cast", pairs, writes=["rated"], to=TYPES["uint8"])
    return FilePort("rated", "uint8", (-1, -1, -1, 2))


def as_rated(pairs: NDArray[np.uint8]) -> NDArray[np.uint16]:
    """Rated pixels from the output that `add_rating` gives a graph."""
    return pairs.view("<u2")[..., 0]


def rating_on_host(load: Callable[[Job], list[Runner]], job: Job) -> list[Runner]:
    """`load(job)` for a backend that gives classes and logits, but cannot rate them itself."""
    if job.output != "rated":
        return load(job)
    return [_RatingRunner(runner) for runner in load(replace(job, output="logits"))]


class _RatingRunner:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def run(self, inputs: Arrays) -> Arrays:
        return {"rated": rate(self._runner.run(inputs)["logits"], axis=1)}

    def reset(self) -> None:
        self._runner.reset()

    def close(self) -> None:
        self._runner.close()
