"""Draws calibration tiles, and tiles to check on, from real cubes. The two never share a pixel."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.no_data import no_data_value
from ...formats.cubes.opening import Cube, open_input
from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from .outliers import SceneRange
from .survey import ENOUGH_PIXELS, ClassCounter, CountedTile, largest_class_share, richest, search

MAX_TILES = 48
_HELD_OUT_SHARE = 4  # one tile in this many
_MAX_RARE = 12
_SCENE_TILES = 3  # the scene's side, in tiles
_Box = tuple[int, int, int, int]  # first line, last + 1, first sample, last + 1
_MAX_STRETCHES, _MAX_MARGIN = 4, 128  # The margin is the pixels by which one exceeds a tile.
_MAX_WHOLE = 160_000  # pixels of cubes that are flown whole


class _Placed(NamedTuple):
    cube: Cube
    box: _Box
    values: Floats


@dataclass(frozen=True, eq=False)
class CalibrationData:
    """Values as stored in the cubes, bands last."""

    fit: Floats
    held_out: Floats
    rare: Floats
    """The tiles of `fit` that are richest in the classes which `held_out` has little of."""
    scene: Floats
    """One stretch a few tiles wide, for comparing ways of tiling."""
    stretches: list[Floats]
    """To fly over: the whole of small cubes, and some stretches of larger ones."""
    fit_stretches: list[Floats]
    """To calibrate continuous mode on. Tiles of `fit` cover the pixels that are held out."""
    wavelengths_nm: tuple[float, ...] | None
    mended: int
    """How many pixels had a hot or saturated value replaced."""
    absent: tuple[int, ...]
    """The classes that occur in no tile."""
    searched_all: bool
    """False if the search for scarce classes ran out of time."""


def draw_tiles(
    paths: Sequence[PathLike], bands: int, tile: int, count: ClassCounter | None = None
) -> CalibrationData:
    """Draw tiles at random and, given `count`, add those richest in the classes still scarce."""
    with ExitStack() as stack:
        cubes = [stack.enter_context(open_input(path)) for path in paths]
        streams = [_placed_tiles(cube, bands, tile, cover=True) for cube in cubes]
        per_cube = max(2, MAX_TILES // len(paths))
        placed = [each for stream in streams for each in itertools.islice(stream, per_cube)]
        tiles = [each.values for each in placed]
        if len(tiles) < 2:
            cause = "holds too few valid pixels to calibrate on some and check on others"
            raise SwathError(paths[0], cause, "Give --calib a larger cube with less no-data.")
        usual = SceneRange.of(tiles)
        mended = [usual.repair(each) for each in tiles]
        tiles = [each for each, _ in mended]
        drawn = [
            CountedTile(each, count(each) if count else np.zeros(1, np.int64)) for each in tiles
        ]
        turns = itertools.chain.from_iterable(itertools.zip_longest(*streams))
        others = (usual.repair(each.values)[0] for each in turns if each is not None)
        added, searched_all = search(drawn, others, count) if count else ([], True)
        middles = (_read(cube, _middle(cube, _SCENE_TILES * tile)) for cube in cubes)
        scene = max((m for m in middles if m is not None), key=np.size, default=tiles[0])
        wavelengths = next(filter(None, (cube.wavelengths_nm for cube in cubes)), None)
        fit, held_out = _split(drawn, added)
        hidden = [place for place, each in zip(placed, drawn, strict=True) if each in held_out]
        parts = [
            each._replace(values=usual.repair(each.values)[0]) for each in _stretches(cubes, tile)
        ]
        flown = [each.values for each in parts]
        if sum(cube.lines * cube.samples for cube in cubes) <= _MAX_WHOLE:
            whole = (_read(cube, (0, cube.lines, 0, cube.samples)) for cube in cubes)
            flown = [usual.repair(each)[0] for each in whole if each is not None]
    wanted = np.flatnonzero(
        sum(each.counts for each in held_out) < ENOUGH_PIXELS // _HELD_OUT_SHARE
    )

    def stacked(part: list[CountedTile]) -> Floats:
        return np.array([each.tile for each in part], np.float32).reshape(-1, tile, tile, bands)

    seen = sum(each.counts for each in drawn + added)
    return CalibrationData(
        fit=stacked(fit),
        held_out=stacked(held_out),
        rare=stacked(richest(fit, wanted, _MAX_RARE)),
        scene=usual.repair(scene)[0],
        stretches=flown,
        fit_stretches=[_covered(each, hidden, fit[0].tile) for each in parts],
        wavelengths_nm=wavelengths,
        mended=sum(pixels for _, pixels in mended),
        absent=tuple(map(int, np.flatnonzero(seen == 0))) if count else (),
        searched_all=searched_all,
    )


def _split(
    drawn: list[CountedTile], added: list[CountedTile]
) -> tuple[list[CountedTile], list[CountedTile]]:
    """Hold out one drawn tile in four, passing over those that hold much of any class: INT8 clips
    what its ranges have not seen."""
    needed = np.maximum(largest_class_share(drawn + added)[: len(drawn)], 1 / _HELD_OUT_SHARE)
    spaced = np.arange(len(drawn)) % _HELD_OUT_SHARE == 1
    held_out = [drawn[index] for index in np.lexsort((~spaced, needed))[: spaced.sum()]]
    return [each for each in drawn + added if each not in held_out], held_out


def _stretches(cubes: Sequence[Cube], tile: int) -> list[_Placed]:
    """Draw a few stretches that are wider and longer than a tile, from the cubes in turn."""
    side = tile + min(2 * tile, _MAX_MARGIN)

    def drawn(cube: Cube) -> Iterator[_Placed]:
        starts = (
            np.linspace(0, max(size - side, 0), math.ceil(size / side), dtype=int).tolist()
            for size in (cube.lines, cube.samples)
        )
        boxes = [
            (top, min(top + side, cube.lines), left, min(left + side, cube.samples))
            for top, left in itertools.product(*starts)
        ]
        return _in_random_order(cube, boxes)

    turns = itertools.chain.from_iterable(itertools.zip_longest(*map(drawn, cubes)))
    return list(itertools.islice(filter(None, turns), _MAX_STRETCHES))


def _covered(stretch: _Placed, hidden: list[_Placed], cover: Floats) -> Floats:
    """Return a stretch with `cover` in the place of each hidden tile."""
    values = stretch.values.copy()
    for top, bottom, left, right in (each.box for each in hidden if each.cube is stretch.cube):
        down, across = (
            np.subtract([top, bottom], stretch.box[0]),
            np.subtract([left, right], stretch.box[2]),
        )
        part = values[slice(*down.clip(0)), slice(*across.clip(0))]
        part[:] = cover[: part.shape[0], : part.shape[1]]
    return values


def usable_tiles(cube: Cube, bands: int, tile: int, cover: bool = False) -> Iterator[Floats]:
    """Yield tiles that share no pixel, in a fixed random order, read as they are asked for.

    With `cover` they leave no gaps either, at the price of more mirrored filling.
    """
    return (each.values for each in _placed_tiles(cube, bands, tile, cover))


def _placed_tiles(cube: Cube, bands: int, tile: int, cover: bool) -> Iterator[_Placed]:
    if cube.bands != bands:
        cause = f"has {cube.bands} bands, but the network takes {bands}"
        raise SwathError(cube.path, cause, "Calibrate on data like the training data.")
    found = _in_random_order(cube, _boxes(cube, tile, cover))
    return (each._replace(values=_fill(each.values, tile)) for each in found)


def _in_random_order(cube: Cube, boxes: list[_Box]) -> Iterator[_Placed]:
    for index in np.random.default_rng(0).permutation(len(boxes)):
        if (values := _read(cube, boxes[index])) is not None:
            yield _Placed(cube, boxes[index], values)


def _boxes(cube: Cube, tile: int, cover: bool) -> list[_Box]:
    """Return at least two disjoint boxes of at most a tile, spread over the cube."""
    sizes = cube.lines, cube.samples
    counts = [max(1, math.ceil(size / tile) if cover else round(size / tile)) for size in sizes]
    if counts == [1, 1] and max(sizes) > 1:
        counts[int(np.argmax(sizes))] = 2
    spans = [
        [(a, min(b, a + tile)) for a, b in itertools.pairwise(size * i // n for i in range(n + 1))]
        for size, n in zip(sizes, counts, strict=True)
    ]
    return [(*down, *across) for down, across in itertools.product(*spans)]


def _middle(cube: Cube, side: int) -> _Box:
    top, left = max(0, cube.lines - side) // 2, max(0, cube.samples - side) // 2
    return top, min(cube.lines, top + side), left, min(cube.samples, left + side)


def _read(cube: Cube, box: _Box) -> Floats | None:
    """Read a box, with no-data pixels set to the mean of the rest; None if most are no data."""
    rows = [cube.read(line, line + 1)[0, :, box[2] : box[3]].T.copy() for line in range(*box[:2])]
    stored: NDArray[Any] = np.stack(rows)
    values = stored.astype(np.float32)
    missing = missing_pixels(cube, stored)
    if missing.mean() > 0.5:
        return None
    values[missing] = values[~missing].mean(0)
    return values


def missing_pixels(cube: Cube, stored: NDArray[Any]) -> NDArray[np.bool_]:
    """Mark the pixels that lack a value. The bands are the last axis of `stored`."""
    with np.errstate(over="ignore"):
        missing = np.asarray(~np.isfinite(stored.astype(np.float32)).all(-1))
    blank = no_data_value(cube.ignore_value, cube.bands, cube.dtype)
    if blank == 0:  # A real spectrum may touch 0, but not in every band.
        missing |= ~stored.any(-1)
    elif blank is not None:
        missing |= (stored == blank).any(-1)
    return missing


def _fill(values: Floats, tile: int) -> Floats:
    short = [(0, tile - size) for size in values.shape[:2]]
    return np.pad(values, [*short, (0, 0)], mode="symmetric")
