"""sample.npz in a MODEL folder: a small input, and the answer that each graph gives to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..normalisation import Floats
from .folder import SAMPLE, Graph, Model

Answer = dict[str, NDArray[Any]]
"""A network's outputs by name."""


@dataclass(frozen=True, eq=False)
class Sample:
    crops: Floats
    """`[2, lines, samples, bands]` of stored values. Each is mirrored to fill a tile."""
    answers: dict[str, Answer]
    """By `answer_key`."""


def answer_key(graph: Graph) -> str:
    """Name a graph's answer. Graphs that hold the same arithmetic share one."""
    family = "tensorrt" if graph.for_gpu else "cpu"
    return f"{graph.mode}.{graph.precision}.{family}"


def write_sample(model: Model, sample: Sample) -> None:
    arrays: dict[str, Any] = {
        f"{key}/{name}": values
        for key, answer in sample.answers.items()
        for name, values in answer.items()
    }
    np.savez_compressed(model.folder / SAMPLE, crops=sample.crops, **arrays)


def read_sample(model: Model) -> Sample | None:
    """Read the sample; None for a MODEL that was exported without one."""
    if SAMPLE not in model.checksums:
        return None
    answers: dict[str, Answer] = {}
    with np.load(model.folder / SAMPLE) as arrays:
        for entry in set(arrays) - {"crops"}:
            key, _, name = entry.partition("/")
            answers.setdefault(key, {})[name] = arrays[entry]
        return Sample(arrays["crops"], answers)
