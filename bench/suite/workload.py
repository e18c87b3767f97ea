"""The scan lines that a benchmark runs on. Only a detector's speed depends on their content."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.model.detector import window_overlap
from ...formats.model.folder import Model

Lines = NDArray[np.uint16]
_ROWS = 4


def synthetic_lines(model: Model, lines: int, samples: int) -> Lines:
    """Return `[lines, bands, samples]` noise within the range that the model expects."""
    gain, offset = model.normalisation.affine(model.bands)
    low, high = model.calibrated_range or (-offset / gain, (1 - offset) / gain)
    noise = np.random.default_rng(0).uniform(low, high, (lines, samples, model.bands))
    return np.ascontiguousarray(noise.clip(0, 65534).astype(np.uint16).swapaxes(1, 2))


def period(model: Model) -> int:
    """Return the lines in a few rows of tiles or windows. A timed flight is a multiple of it."""
    return _ROWS * (model.tile - window_overlap(model.tile) if model.detector else model.tile)


def keep_pattern(folder: Path, lines: NDArray[Any]) -> None:
    """Have `pattern` give these `[lines, bands, samples]` at their width."""
    np.save(folder / f"{lines.shape[2]}.npy", lines)


def pattern(model: Model, folder: Path, samples: int) -> NDArray[Any]:
    """Return lines to repeat, in the model's bands. They differ, unlike a frozen camera's."""
    kept = folder / f"{samples}.npy"
    return np.load(kept) if kept.exists() else synthetic_lines(model, _ROWS, samples)
