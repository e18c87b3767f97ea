"""`load_detector`: Swath's own checkpoints, torchvision's and MMDetection's, told apart by keys."""

from pathlib import Path

from ....formats.errors import SwathError
from ....formats.paths import PathLike
from ...loading.checkpoint import problem_in, refuse_newer
from ...loading.recognise import unwrap
from ...loading.weights import DETECTOR_MARKS, Weights, is_detector, read_weights
from ..checkpoint import DetectorCheckpoint, State, from_own_file
from .config_text import read_config
from .from_mmdetection import from_mmdetection
from .from_torchvision import from_torchvision
from .gates import settle_gates


def load_detector(
    path: PathLike, config: PathLike | None = None, fold_gates: bool | None = None
) -> DetectorCheckpoint:
    """Read a detector without running any code in it, and without the framework that made it.

    `config` is an MMDetection config, or the settings that torchvision's constructor was given.
    `fold_gates` is for a file of the Spectral-Spatial FPN's code; False silences the warning.
    """
    return detector_from(Path(path), read_weights(Path(path)), config, fold_gates)


def detector_from(
    path: Path, weights: Weights, config: PathLike | None, fold_gates: bool | None
) -> DetectorCheckpoint:
    refuse_newer(weights.metadata, path)
    if not is_detector(weights):
        raise SwathError(path, "holds no detector", "Name a Mask R-CNN checkpoint.")
    state = unwrap(path, weights.tensors, DETECTOR_MARKS)
    origin = next(origin for mark, origin in DETECTOR_MARKS.items() if mark in state)
    checkpoint = _converted(path, state, origin, weights, config)
    settle_gates(path, checkpoint.network, origin, fold_gates)
    return checkpoint


def _converted(
    path: Path, state: State, origin: str, weights: Weights, config: PathLike | None
) -> DetectorCheckpoint:
    if origin == "swath":
        if config:
            raise SwathError(path, "carries its own settings", "Leave out --config.")
        return from_own_file(path, state, weights.metadata)
    settings = read_config(Path(config)) if config else {}
    if config and not settings:
        raise SwathError(config, "holds no settings", "Name the right file, or leave out --config.")
    try:
        if origin == "torchvision":
            return from_torchvision(path, state, settings)
        return from_mmdetection(path, state, weights.meta, settings)
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        fix = (
            "docs/detector-import.md lists the variants that Swath imports, and what --config sets."
        )
        raise SwathError(path, f"cannot be imported: {problem_in(error)}", fix) from error
