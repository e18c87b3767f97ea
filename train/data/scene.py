"""Part of a cube held in memory as stored, and normalised a crop at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.no_data import no_data_value
from ...formats.cubes.opening import Cube
from ...formats.errors import SwathError
from ...formats.normalisation import Floats, Normalisation
from ...runtime.inference.no_data import fill_no_data

_BLOCK = 32  # lines converted at a time, so that no float copy of the scene is ever made
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class TrainingScene:
    """A scene in memory. Missing values and its edge are treated as `swath run` treats them."""

    values: NDArray[Any]
    """`[lines, samples, bands]`."""
    valid: NDArray[np.bool_]
    """`[lines, samples]`; False where a pixel has no data."""
    ignore_value: float | None = None

    def part(self, window: tuple[slice, slice]) -> "TrainingScene":
        return TrainingScene(self.values[window], self.valid[window], self.ignore_value)

    def tile(self, line: int, sample: int, size: int) -> "TrainingScene":
        return self.part(np.s_[line : line + size, sample : sample + size])

    def with_nan(self, where: Any = ...) -> Floats:
        """Return the pixels `values[where]` as floats, with NaN for a missing value."""
        values = self.values[where]
        with np.errstate(over="ignore"):
            pixels: Floats = values.astype(np.float32)
        if values.dtype.kind == "f" or self.ignore_value:
            pixels[_missing(values, self.ignore_value)] = np.nan
        return pixels

    def changed(self, change: Callable[[Floats], Floats]) -> "TrainingScene":
        """Return a copy in floats with `change` applied. What was missing stays so."""
        pixels = self.with_nan()
        missing = np.isnan(pixels)
        pixels = change(np.nan_to_num(pixels))
        pixels[missing] = np.nan
        return TrainingScene(pixels, self.valid)

    def normalised(self, where: Any, normalisation: Normalisation) -> Floats:
        """Return the pixels `values[where]` normalised, with 0 for a missing value."""
        values = self.values[where]
        with np.errstate(invalid="ignore", over="ignore"):
            pixels = normalisation.apply(values)
        if values.dtype.kind == "f" or self.ignore_value:
            pixels[_missing(values, self.ignore_value)] = 0
        return pixels

    def crop(self, line: int, sample: int, size: int, normalisation: Normalisation) -> Floats:
        """Cut `[size, size, bands]`, mirrored into pixels with no data and past the edge."""
        window = np.s_[line : line + size, sample : sample + size]
        pixels = self.normalised(window, normalisation)
        fill_no_data(pixels, self.valid[window], np.zeros(1))
        if pixels.shape[:2] == (size, size):
            return pixels
        short = ((0, size - pixels.shape[0]), (0, size - pixels.shape[1]), (0, 0))
        return np.pad(pixels, short, mode="symmetric")


def _missing(values: NDArray[Any], ignore_value: float | None) -> NDArray[np.bool_]:
    missing: NDArray[np.bool_] = ~np.isfinite(values)
    with np.errstate(over="ignore"):
        return missing | (values == ignore_value) if ignore_value else missing


def cut(plane: NDArray[Any], line: int, sample: int, size: int) -> NDArray[Any]:
    """Cut the part of a label map or mask that goes with `TrainingScene.crop`; 0 past the edge."""
    part = plane[line : line + size, sample : sample + size]
    return np.pad(part, ((0, size - part.shape[0]), (0, size - part.shape[1])))


def read_scene(
    cube: Cube, lines: slice = _ALL, samples: slice = _ALL, bands: Sequence[int] | None = None
) -> TrainingScene:
    chosen = _ALL if bands is None else list(bands)
    required = ~np.isin(np.arange(cube.bands), cube.bad_bands)[chosen]
    rows, columns = range(cube.lines)[lines], range(cube.samples)[samples]
    try:
        values = np.empty((len(rows), len(columns), len(required)), cube.dtype)
    except MemoryError as error:
        fix = "Crop it to the labelled part, or use fewer bands."
        raise SwathError(cube.path, "does not fit in memory", fix) from error
    valid = np.empty(values.shape[:2], bool)
    blank = no_data_value(cube.ignore_value, cube.bands, cube.dtype)
    for line in range(0, len(rows), _BLOCK):
        end = min(line + _BLOCK, len(rows))
        block = values[line:end]
        stored = cube.read(rows.start + line, rows.start + end)
        block[:] = stored[:, chosen, samples].transpose(0, 2, 1)
        valid[line:end] = ~(_missing(block, cube.ignore_value) & required).any(axis=2)
        if blank == 0:  # A real spectrum may touch 0, but not in every band.
            valid[line:end] &= block.any(axis=2)
    return TrainingScene(values, valid, cube.ignore_value)


def pooled_sample(scenes: Sequence[TrainingScene], count: int) -> TrainingScene:
    """Draw up to about `count` valid pixels from all the scenes alike, as a scene of one line."""
    share = min(1.0, count / sum(int(scene.valid.sum()) for scene in scenes))
    random = np.random.default_rng(0)
    spectra = []
    for scene in scenes:
        pixels = np.flatnonzero(scene.valid)
        pixels = random.choice(pixels, math.ceil(share * len(pixels)), replace=False)
        values = scene.values[np.unravel_index(pixels, scene.valid.shape)]
        spectra.append(np.where(_missing(values, scene.ignore_value), np.float32("nan"), values))
    line = np.concatenate(spectra)[None]
    return TrainingScene(line, np.ones(line.shape[:2], bool))


def standardisation(scene: TrainingScene) -> Normalisation:
    """Measure each band's mean and deviation over the values that are not missing."""

    def blocks() -> Iterator[tuple[NDArray[Any], NDArray[np.bool_]]]:
        for line in range(0, len(scene.values), _BLOCK):
            spectra = scene.values[line : line + _BLOCK][scene.valid[line : line + _BLOCK]]
            present = ~_missing(spectra, scene.ignore_value)
            yield np.where(present, spectra, 0).astype(float), present

    totals = np.sum([[values.sum(0), present.sum(0)] for values, present in blocks()], axis=0)
    count = np.maximum(totals[1], 1)
    mean = totals[0] / count
    squares = [((values - mean) ** 2).sum(0, where=present) for values, present in blocks()]
    std = np.sqrt(np.sum(squares, axis=0) / count)
    # A constant band must not turn a later, slightly different value into a huge input.
    std = np.where(std > 1e-7 * np.abs(mean), std, np.maximum(np.abs(mean), 1))
    return Normalisation(mean=tuple(mean.tolist()), std=tuple(std.tolist()))
