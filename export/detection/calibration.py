"""Picks windows with objects in them from real data, and watches each part work on them."""

import heapq
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import methodcaller
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...calib.int8.tiles import usable_tiles
from ...formats.annotations.coco import read_coco
from ...formats.annotations.instances import Instance
from ...formats.cubes.opening import cubes_in, open_input
from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...runtime.detection.decode import propose
from ...runtime.detection.stages import Array, window_side
from ...runtime.detection.workers import WindowWorkers
from ..graph.network import Network
from ..int8.calibration import Calibration, calibrate
from .agreement import sure_score

_SEARCH_MACS = 3e11  # spent on looking for objects
_MIN_WINDOWS, _MAX_WINDOWS, _KEPT_WINDOWS = 8, 192, 40
_MAX_BOXES = 6144
MAX_MASKS = 160


class ScoredWindow(NamedTuple):
    """A window of stored values, bands last, and what FP32 finds in it."""

    weight: float
    number: int
    window: Floats
    objects: list[Instance]

    def weight_of(self, category: int) -> float:
        return sum(each.score**2 for each in self.objects if each.category_id == category)


@dataclass(frozen=True, eq=False)
class SampleWindows:
    """The windows drawn for calibration. `fit` and `held_out` share no pixel."""

    fit: list[Floats]
    held_out: list[Floats]
    expected: list[list[Instance]]
    """What FP32 finds in each held-out window."""
    rare: list[ScoredWindow]
    """Those of `fit` that hold a class which the held-out windows lack."""


def calibration_files(given: Sequence[PathLike], coco: PathLike | None) -> list[Path]:
    dataset = read_coco(coco) if coco else None
    files = []
    for path in map(Path, given):
        if not path.is_dir():
            files.append(path)
        elif dataset and dataset.images:
            files += [dataset.file_of(image, path) for image in dataset.images]
        else:
            files += cubes_in(path)
    return files


def draw_windows(files: Sequence[Path], workers: WindowWorkers) -> SampleWindows:
    """Find the windows with most objects: the heads are only calibrated where there are some."""
    model = workers.staged.model
    affordable = _SEARCH_MACS / max(model.macs_per_pixel * model.tile**2, 1)
    wanted = int(np.clip(affordable, _MIN_WINDOWS, _MAX_WINDOWS))
    chosen = files[:: -(-2 * len(files) // wanted)]
    best: list[ScoredWindow] = []
    richest: dict[int, list[ScoredWindow]] = {category: [] for category in model.categories}
    numbers = itertools.count()
    with progress_bar("looking for objects", len(chosen), "file") as bar:
        for path in chosen:
            with open_input(path) as cube:
                tiles = usable_tiles(cube, model.bands, model.tile)
                for window in itertools.islice(tiles, max(2, wanted // len(chosen))):
                    found = workers.detect_window(workers.encoding.apply(window))
                    seen = ScoredWindow(
                        sum(each.score**2 for each in found), next(numbers), window, found
                    )
                    best = heapq.nlargest(_KEPT_WINDOWS, [*best, seen])
                    for category in {each.category_id for each in found}:
                        rivals = [*richest[category], seen]
                        richest[category] = [max(rivals, key=methodcaller("weight_of", category))]
            bar.update()
    if len(best) < 2 or not best[1].objects:
        cause = "has too few windows in which the detector finds anything to calibrate on"
        fix = "Check the normalisation, and give --calib scenes with objects in them."
        raise SwathError(files[0], cause, fix)
    return _divided(best, richest)


def _divided(best: list[ScoredWindow], richest: dict[int, list[ScoredWindow]]) -> SampleWindows:
    """Share the `best` windows out in turn. A class that one side lacks is added to it."""
    fit, held_out = best[::2], best[1::2]
    sure = sure_score([each.objects for each in best])

    def classes_in(windows: list[ScoredWindow]) -> set[int]:
        return {one.category_id for each in windows for one in each.objects if one.score >= sure}

    rare: list[ScoredWindow] = []
    for category, windows in richest.items():
        if category in classes_in(windows) - classes_in(held_out + rare):
            rare += windows
            fit += [each for each in windows if each.number not in {one.number for one in fit}]
    return SampleWindows(
        fit=[each.window for each in fit],
        held_out=[each.window for each in held_out],
        expected=[each.objects for each in held_out],
        rare=rare,
    )


def calibrate_pooled_heads(
    heads: Mapping[str, Network],
    workers: WindowWorkers,
    images: Sequence[Array],
    pyramid_range: tuple[float, float],
    quick: bool,
) -> dict[str, Calibration]:
    """Calibrate heads of convolutions on what FP32 pools for them from prepared `images`."""
    staged = workers.staged
    seen = (window_side(workers.staged.model),) * 2
    (stages,) = workers.stages
    pooled: dict[str, list[Floats]] = {"box": [], "mask": []}
    for image in images if heads else ():
        boxes = staged.find(stages, image, seen).boxes[: -(-2 * MAX_MASKS // len(images))]
        proposals = propose(stages.trunk(image), staged.rules, (staged.side,) * 2, seen)
        limit = _MAX_BOXES // (len(images) * staged.rules.pooled_levels)
        pooled["box"].append(stages.pool("box1", proposals[:limit]))
        pooled["mask"] += [stages.pool("mask", boxes)] if "mask" in heads else []
    calibrations = {}
    for head, part in heads.items():
        regions = np.concatenate(pooled[head.rstrip("123456789")])
        flat = part.inputs[0].shape[1] != regions.shape[3]
        every = -(-len(regions) // MAX_MASKS)
        regions = regions.reshape(1, 1, len(regions), -1) if flat else regions[::every]
        # Rounding with feedback needs more samples than a layer has inputs.
        nearest = head != "mask" and (not flat or regions.shape[2] < 2 * regions.shape[3])
        batch = regions.transpose(0, 3, 1, 2)
        calibrations[head] = calibrate(part, batch, quick=nearest or quick, plain=True)
        calibrations[head].ranges[part.inputs[0].name] = pyramid_range
    return calibrations
