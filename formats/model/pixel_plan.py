"""The native backend's form of a classifier of pixels or patches, in FP32: steps in one .npz file.

Every value is a numbered *plane*, which holds it for each pixel of a block. The bands come first,
for each pixel of the patch in turn, then the constants, then what the steps compute.
A step never writes a plane that it reads.
"""

import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError, parsing
from ..normalisation import Floats

FAMILY = "native-pixels"
"""Its name in the manifest. A release that does not know it takes another backend."""
OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "maximum", "minimum", "greater", "equal"),
    *("exp", "log", "sqrt", "matrix", "trees"),
)
MAX_PLANES = 1 << 20
_VERSION = 1
Indices = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Trees:
    """Splits are numbered from 0, parents first. A negative node `n` is the leaf `~n`."""

    roots: Indices
    targets: Indices
    """For each tree, the first output that its leaves add to."""
    features: Indices
    """For each split, which of the step's inputs it tests."""
    children: Indices
    """`[splits, 2]`. A value over the threshold goes to the second."""
    missing: Indices
    """Which child NaN goes to."""
    thresholds: Floats


@dataclass(frozen=True, eq=False)
class Step:
    """One operation, at each of some places.

    Arithmetic has one input and one output, and ignores `second` if it takes one operand. A
    comparison gives 1 or 0. A matrix or trees add their result to `second`. Trees have one place.
    """

    operation: str
    first: Indices
    """Planes, `[places, inputs]`."""
    second: Indices
    """Planes, `[places, outputs]`."""
    results: Indices
    """Planes, `[places, outputs]`."""
    weights: Floats = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """The matrix `[outputs, inputs]`, or the leaves `[leaves, 1 or outputs]`."""
    trees: Trees | None = None


@dataclass(frozen=True, eq=False)
class PixelPlan:
    bands: int
    planes: int
    constants: Floats
    steps: tuple[Step, ...]
    scores: Indices
    """The plane of each class."""
    patch: tuple[int, int] = (1, 1)
    """The lines and samples that a pixel's class is taken from. It is the one at half of each."""

    @property
    def inputs(self) -> int:
        return self.patch[0] * self.patch[1] * self.bands

    def __post_init__(self) -> None:
        """Raise ValueError for anything that would take a kernel outside its memory."""
        computed = self.inputs + len(self.constants)
        is_sound = min(self.bands, *self.patch) > 0 and computed <= self.planes <= MAX_PLANES
        is_sound &= 0 < len(self.scores) <= 256 and _within(self.scores, 0, self.planes)
        for step in self.steps:
            is_sound &= _within(step.first, 0, self.planes) and _within(step.second, 0, self.planes)
            is_sound &= _within(step.results, computed, self.planes) and _fits(step)
        if not is_sound:
            raise ValueError("its steps do not fit together")


def _within(indices: NDArray[Any], low: Any, stop: int) -> bool:
    return bool(np.all((indices >= low) & (indices < stop)))


def _fits(step: Step) -> bool:
    (places, inputs), outputs = step.first.shape, step.results.shape[1]
    if not (inputs and outputs and step.second.shape == step.results.shape == (places, outputs)):
        return False
    if step.operation == "matrix":
        return bool(step.weights.shape == (outputs, inputs))
    if step.operation != "trees":
        return step.operation in OPERATIONS and inputs == outputs == 1
    if not (trees := step.trees) or places != 1:
        return False
    splits, (leaves, width) = len(trees.features), step.weights.shape
    inner = np.concatenate([trees.roots, trees.children.ravel()])
    inner = inner[inner >= 0]
    return (
        width in (1, outputs)
        and trees.children.shape == (splits, 2)
        and trees.missing.shape == trees.thresholds.shape == (splits,)
        and trees.targets.shape == trees.roots.shape
        and not np.isnan(trees.thresholds).any()
        and _within(trees.targets, 0, outputs - width + 1)
        and _within(trees.features, 0, inputs)
        and _within(trees.roots, -leaves, splits)
        and _within(trees.children, -leaves, splits)
        and bool(np.all((trees.children < 0) | (trees.children > np.arange(splits)[:, None])))
        and len(np.unique(inner)) == len(inner)
    )


_ARRAYS = ("first", "second", "results", "weights")
_TREE_ARRAYS = tuple(each.name for each in fields(Trees))


def save_pixel_plan(plan: PixelPlan, path: Path) -> None:
    arrays: dict[str, Any] = {"constants": plan.constants, "scores": plan.scores}
    for index, step in enumerate(plan.steps):
        arrays |= {f"{index}.{name}": getattr(step, name) for name in _ARRAYS}
        if step.trees:
            arrays |= {f"{index}.{name}": getattr(step.trees, name) for name in _TREE_ARRAYS}
    operations = [step.operation for step in plan.steps]
    head = {"version": _VERSION, "bands": plan.bands, "planes": plan.planes, "steps": operations}
    np.savez(path, plan=json.dumps(head | {"patch": plan.patch}), **arrays)


def load_pixel_plan(path: Path) -> PixelPlan:
    with parsing(path, "Export the MODEL again."), np.load(path, allow_pickle=False) as file:
        head = json.loads(str(file["plan"]))
        if head["version"] != _VERSION:
            raise SwathError(
                path, f"is a pixel plan of version {head['version']}", "Upgrade Swath."
            )

        def arrays(index: int, names: tuple[str, ...]) -> dict[str, Any]:
            return {name: file[f"{index}.{name}"] for name in names}

        steps = (
            Step(
                operation,
                **arrays(index, _ARRAYS),
                trees=Trees(**arrays(index, _TREE_ARRAYS)) if operation == "trees" else None,
            )
            for index, operation in enumerate(head["steps"])
        )
        lines, samples = head["patch"]
        parts = file["constants"], tuple(steps), file["scores"]
        return PixelPlan(head["bands"], head["planes"], *parts, patch=(lines, samples))
