"""`swath sharpen`: from a cube and a panchromatic image to a cube on the finer grid."""

import logging
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from .glp import Fit, sharpened, survey
from .output import OutputFormat, check_output, new_cube
from .pair import GroundBlock, Pair, open_pair, repeated
from .resampling import REACH, enlarged

log = logging.getLogger(__name__)

METHODS = "mtf-glp", "bicubic"
_MIN_CORRELATION = 0.5


class Refiner(Protocol):
    """A network that corrects MTF-GLP's result. This package itself needs no PyTorch."""

    name: str
    halo: int
    stride: int
    """It reads `halo` coarse pixels around each square of this side."""

    def check(self, pair: Pair, fit: Fit) -> None:
        """Raise SwathError for images that the network was not trained for."""

    def refine(self, block: GroundBlock, result: Floats) -> None:
        """Add the network's correction to the block's own part of `result`."""


@dataclass(frozen=True)
class SharpenReport:
    """What `sharpen` did: `output` has `lines`, `samples` and `bands`, `ratio` times as fine.

    It was made by `method`, in `seconds`.
    """

    output: str
    method: str
    ratio: int
    lines: int
    samples: int
    bands: int
    correlation: float
    """Between the panchromatic image's coarse detail and that of the band most like it."""
    seconds: float

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def checked_survey(pair: Pair) -> Fit:
    fit = survey(pair)
    if fit.correlation < _MIN_CORRELATION:
        message = "%s: its detail is like that of no band of %s (correlation %.2f at best), so it "
        message += "adds little. Check that the two show the same ground, the same way up"
        log.warning(message, pair.pan.path, pair.cube.path.name, fit.correlation)
    return fit


def fine_blocks(
    pair: Pair, fit: Fit, method: str | Refiner
) -> Iterator[tuple[GroundBlock, Floats]]:
    """Yield each block, and its own part of the result."""
    refiner = None if isinstance(method, str) else method
    halo, multiple = (REACH + refiner.halo, refiner.stride) if refiner else (REACH, 1)
    for block in pair.blocks("sharpening", halo, multiple):
        if method == "bicubic":
            result = enlarged(block.values, pair.ratio)
        else:
            result = sharpened(block.values, block.pan, fit.gains, pair.ratio)
        if refiner and block.valid[block.own()].any():
            refiner.refine(block, result)
        yield block, result[block.own(pair.ratio)]


def sharpen(
    data: PathLike, pan: PathLike, output: PathLike, *, method: str | Refiner = "mtf-glp"
) -> SharpenReport:
    """Write a cube at the resolution of a panchromatic image. Memory does not grow with length.

    Args:
        data: The cube.
        pan: One band of the same ground, 2 to 16 times as fine in both directions.
        output: A new .hdr (ENVI) or .tif, with the cube's type, wavelengths and no-data value.
        method: "mtf-glp", "bicubic", or a network from `swath.train.load_sharpener`.

    Raises:
        SwathError: `output` exists, or the images' sizes or grids do not fit.
    """
    started = time.perf_counter()
    name = method if isinstance(method, str) else method.name
    if isinstance(method, str) and method not in METHODS:
        raise SwathError(method, "is not a method", f"Choose {' or '.join(METHODS)}.")
    check_output(Path(output))
    with open_pair(data, pan) as pair:
        fit = checked_survey(pair)
        encoding = OutputFormat.of(pair.cube)
        ratio = pair.ratio
        if not isinstance(method, str):
            method.check(pair, fit)
        bad = list(pair.cube.bad_bands)
        with new_cube(Path(output), pair, encoding, f"Sharpened by Swath ({name})") as put:
            for block, values in fine_blocks(pair, fit, method):
                if not np.isfinite(values).all():
                    raise SwathError(data, "has values too large to sharpen", "Scale it down.")
                valid = (
                    repeated(block.valid[block.own()], ratio) & block.pan_valid[block.own(ratio)]
                )
                stored = encoding.stored(values, valid)
                if bad:  # They may hold anything, missing values too, so they are only repeated.
                    kept = repeated(block.stored[block.own()][..., bad], ratio)
                    stored[..., bad] = np.where(valid[..., None], kept, stored[..., bad])
                put(block.line * ratio, block.sample * ratio, stored)
    return SharpenReport(
        output=str(output),
        method=name,
        ratio=ratio,
        lines=pair.pan.lines,
        samples=pair.pan.samples,
        bands=pair.cube.bands,
        correlation=fit.correlation,
        seconds=time.perf_counter() - started,
    )
