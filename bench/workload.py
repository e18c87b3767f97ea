"""The scan lines that a benchmark runs on. Speed does not depend on their content."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..formats.envi import write_cube
from ..formats.model import Model

Lines = NDArray[np.uint16]


def synthetic_lines(model: Model, lines: int, samples: int) -> Lines:
    """`[lines, bands, samples]` noise within the range that the model expects."""
    gain, offset = model.normalisation.affine(model.bands)
    low, high = model.calibrated_range or (-offset / gain, (1 - offset) / gain)
    noise = np.random.default_rng(0).uniform(low, high, (lines, samples, model.bands))
    return np.ascontiguousarray(noise.clip(0, 65534).astype(np.uint16).swapaxes(1, 2))


def cube_file(model: Model, folder: Path, lines: int, samples: int) -> Path:
    """A uint16 BIL cube in `folder`, written on first use."""
    header = folder / f"{lines}x{samples}.hdr"
    if not header.exists():
        line = synthetic_lines(model, 1, samples)
        write_cube(header, np.broadcast_to(line, (lines, *line.shape[1:])), model.wavelengths_nm)
    return header
