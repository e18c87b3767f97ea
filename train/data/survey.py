"""Several flight lines as one scene of bounded size: blocks with labels, one below the other."""

import itertools
import logging
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.annotations.features import is_vector
from ...formats.annotations.labels import open_labels
from ...formats.annotations.shapes import NoOverlapError
from ...formats.cubes.opening import Cube, cubes_in, open_input
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...runtime.output import errors_only
from .labels import LabelMap, read_labels
from .scene import TrainingScene, read_scene

log = logging.getLogger(__name__)

MAX_PIXELS, MAX_BYTES = 1 << 19, 256 << 20
"""Of the blocks to train on, and again of those to test on."""
_MIN_SIDE = 64
_SAME_BAND_NM = 5.0
_OTHER_UNITS = 50


@dataclass(frozen=True, eq=False)
class _Block:
    path: Path
    line: int
    sample: int
    labels: bytes
    """Compressed, with the block's full size."""
    counts: dict[int, int]


@dataclass(frozen=True, eq=False)
class Survey:
    scene: TrainingScene
    truth: LabelMap
    test_from: int
    """The line of `scene` at which the test cubes' blocks begin."""
    names: tuple[str, ...]
    wavelengths_nm: tuple[float, ...] | None
    bad_bands: tuple[int, ...]


def cube_paths(given: PathLike | Sequence[PathLike]) -> list[Path]:
    """List cubes, each once. A folder stands for those in it."""
    paths = map(Path, [given] if isinstance(given, str | os.PathLike) else given)
    found = [each for path in paths for each in (cubes_in(path) if path.is_dir() else [path])]
    return list({_identity(path): path for path in found}.values())


def _identity(path: Path) -> Path:
    """Return a path that a cube's header and its data file share."""
    whole = path.resolve()
    is_pair = whole.suffix.lower() == ".hdr" or whole.with_suffix(".hdr").exists()
    return whole.with_suffix("") if is_pair else whole


def read_survey(
    cubes: Sequence[Path],
    test_cubes: Sequence[Path],
    labels: PathLike,
    ignore: int,
    order: Sequence[str],
    tile: int,
    seed: int,
) -> Survey:
    """Read the labelled blocks of the cubes, or a sample of them. No test cube is trained on."""
    if not is_vector(labels) and open_labels(labels).map_info is None:
        cause = "has no place on the map, so it cannot label several cubes"
        raise SwathError(labels, cause, "Give polygons, or a label map with map info.")
    apart = {_identity(path) for path in (*test_cubes, Path(labels))}
    cubes = [path for path in cubes if _identity(path) not in apart]
    if not cubes:
        raise SwathError("--test-cube", "leaves no cube to train on", "Give more flight lines.")
    reader = _Reader(labels, ignore, order, side=tile * -(-_MIN_SIDE // tile))
    random = np.random.default_rng(seed)
    found = [
        list(reader.blocks(paths, required))
        for paths, required in ((cubes, False), (test_cubes, True))
    ]
    if not found[0]:
        cause = "has no label on any of the cubes"
        raise SwathError(
            labels, cause, "Check that both are of the same ground, and their systems."
        )
    found = [[blocks[k] for k in random.permutation(len(blocks))] for blocks in found]
    # The test's sample must not favour rare classes, or its accuracy would not be the line's.
    chosen = _for_every_class(found[0], reader.max_blocks), found[1][: reader.max_blocks]
    for what, some, every in zip(("Training", "Testing"), chosen, found, strict=True):
        if len(some) < len(every):
            pixels = [sum(sum(each.counts.values()) for each in part) for part in (some, every)]
            log.info("%s on a sample of %d of the %d labelled pixels", what, *pixels)
    blocks = [each for part in chosen for each in sorted(part, key=lambda b: (b.path, b.line))]
    scene, truth = reader.packed(blocks)
    bad_bands = tuple(sorted(reader.bad_bands))
    return Survey(
        scene, truth, len(chosen[0]) * reader.side, reader.names, reader.wavelengths, bad_bands
    )


def _for_every_class(blocks: list[_Block], count: int) -> list[_Block]:
    """Choose `count` blocks. Each is one that holds the class with the fewest pixels so far."""
    if len(blocks) <= count:
        return blocks
    holding: dict[int, list[_Block]] = {}
    for block in blocks:
        for label in block.counts:
            holding.setdefault(label, []).append(block)
    pixels = dict.fromkeys(holding, 0)
    chosen: dict[_Block, None] = {}
    while len(chosen) < count:
        label = min((each for each in holding if holding[each]), key=pixels.__getitem__)
        if (block := holding[label].pop()) not in chosen:
            chosen[block] = None
            for each, more in block.counts.items():
                pixels[each] += more
    return list(chosen)


def _check_units(levels: dict[Path, float]) -> None:
    """Raise SwathError if the cubes' usual values lie further apart than light explains."""
    order = sorted(levels, key=levels.__getitem__)
    if order and levels[order[-1]] > _OTHER_UNITS * levels[order[0]]:
        low, high = order[0], order[-1]
        cause = f"has values of about {levels[low]:.3g}, but {high} of about {levels[high]:.3g}"
        raise SwathError(low, cause, "Give cubes in the same units; swath correct can write them.")


class _Reader:
    """Goes through the cubes twice, and holds one cube's labels or one block's values at a time.

    A block's last line stays empty, so that no pixel has a neighbour from another block.
    """

    def __init__(self, labels: PathLike, ignore: int, order: Sequence[str], side: int) -> None:
        self._labels, self._ignore, self._order, self.side = labels, ignore, order, side
        self._first: Path | None = None
        self._bands = 0
        self._kinds = set[tuple[np.dtype[Any], str]]()
        self._ignore_value: float | None = None
        self.names: tuple[str, ...] = ()
        self.wavelengths: tuple[float, ...] | None = None
        self.bad_bands = set[int]()

    @property
    def _dtype(self) -> np.dtype[Any]:
        """The cubes' own type if they share it and their no-data value, and else one with NaN."""
        return next(iter(self._kinds))[0] if len(self._kinds) == 1 else np.dtype(np.float32)

    @property
    def max_blocks(self) -> int:
        pixels = min(MAX_PIXELS, MAX_BYTES // (self._bands * self._dtype.itemsize))
        return max(pixels // self.side**2, 2)

    def blocks(self, paths: Sequence[Path], required: bool) -> Iterator[_Block]:
        with progress_bar("placing the labels", len(paths), "cube") as bar:
            for path in paths:
                with open_input(path) as cube:
                    self._check(cube)
                    try:
                        with errors_only() if self.names else nullcontext():
                            truth, self.names = read_labels(
                                self._labels, cube, self._ignore, order=self._order
                            )
                    except NoOverlapError:
                        if required:
                            raise
                        log.warning("%s: has no labels, and is left out", path)
                        continue
                yield from self._cut(path, truth)
                bar.update()

    def _check(self, cube: Cube) -> None:
        if cube.map_info is None:
            cause = "has no map info, so the labels cannot be placed on it"
            raise SwathError(cube.path, cause, "Put it on the map with swath georef, and use that.")
        self._first, self._bands = self._first or cube.path, self._bands or cube.bands
        fix = "Give cubes of one camera, or bring them to the same bands with swath correct."
        if cube.bands != self._bands:
            cause = f"has {cube.bands} bands, but {self._first} has {self._bands}"
            raise SwathError(cube.path, cause, fix)
        self.wavelengths = self.wavelengths or cube.wavelengths_nm
        if self.wavelengths and cube.wavelengths_nm:
            gap = np.abs(np.subtract(self.wavelengths, cube.wavelengths_nm)).max()
            if gap > _SAME_BAND_NM:
                raise SwathError(cube.path, f"has bands up to {gap:.0f} nm from the others'", fix)
        self._kinds.add((cube.dtype, str(cube.ignore_value)))
        self._ignore_value = cube.ignore_value
        self.bad_bands.update(cube.bad_bands)

    def _cut(self, path: Path, truth: LabelMap) -> Iterator[_Block]:
        side = self.side
        for line in range(0, len(truth), side - 1):
            for sample in range(0, truth.shape[1], side):
                part = truth[line : line + side - 1, sample : sample + side]
                if part.any():
                    labels, counts = np.unique(part[part > 0], return_counts=True)
                    whole = np.pad(part, [(0, side - size) for size in part.shape])
                    pixels = dict(zip(labels.tolist(), counts.tolist(), strict=True))
                    yield _Block(path, line, sample, zlib.compress(whole.tobytes()), pixels)

    def packed(self, blocks: Sequence[_Block]) -> tuple[TrainingScene, LabelMap]:
        side, is_mixed = self.side, len(self._kinds) > 1
        values: NDArray[Any] = np.zeros((len(blocks), side, side, self._bands), self._dtype)
        valid = np.zeros(values.shape[:3], bool)
        levels: dict[Path, list[float]] = {}
        with progress_bar("reading", len(blocks), "block") as bar:
            for path, group in itertools.groupby(enumerate(blocks), lambda each: each[1].path):
                with errors_only(), open_input(path) as cube:
                    for index, block in group:
                        lines = slice(block.line, block.line + side - 1)
                        part = read_scene(cube, lines, slice(block.sample, block.sample + side))
                        inside = np.s_[index, : len(part.valid), : part.valid.shape[1]]
                        values[inside] = part.with_nan() if is_mixed else part.values
                        valid[inside] = part.valid
                        if part.valid.any():
                            level = np.nanmean(np.abs(part.with_nan()[part.valid]))
                            levels.setdefault(path, []).append(float(level))
                        bar.update()
        _check_units({path: float(np.median(each)) for path, each in levels.items()})
        truth = np.frombuffer(b"".join(zlib.decompress(each.labels) for each in blocks), np.uint8)
        ignore_value = None if is_mixed else self._ignore_value
        scene = TrainingScene(
            values.reshape(-1, side, self._bands), valid.reshape(-1, side), ignore_value
        )
        return scene, truth.reshape(-1, side).copy()
