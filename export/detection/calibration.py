"""Picks windows with objects in them from real data, and watches each part work on them."""

import heapq
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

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
from ...runtime.detection.stages import LEVELS, window_side
from ...runtime.detection.workers import WindowWorkers, find
from ..int8.calibration import Calibration, calibrate
from .refining.calibration import calibrate_stages
from .tracing import Parts

_SEARCH_MACS = 3e11  # spent on looking for objects
_LEAST_WINDOWS, _MOST_WINDOWS, _KEPT_WINDOWS = 8, 192, 40
_MOST_BOXES, _MOST_MASKS = 6144, 160


@dataclass(frozen=True, eq=False)
class Sample:
    """Windows of stored values, bands last. The two sets share no pixel."""

    fit: list[Floats]
    held_out: list[Floats]
    expected: list[list[Instance]]
    """What FP32 finds in each held-out window."""


def calibration_files(given: Sequence[PathLike], coco: PathLike | None) -> list[Path]:
    dataset, files = read_coco(coco) if coco else None, []
    for path in map(Path, given):
        if not path.is_dir():
            files.append(path)
        elif dataset and dataset.images:
            files += [dataset.file_of(image, path) for image in dataset.images]
        else:
            files += cubes_in(path)
    return files


def draw_windows(files: Sequence[Path], workers: WindowWorkers) -> Sample:
    """Most of an aerial scene is empty, and the heads are only calibrated where it is not."""
    model = workers.staged.model
    affordable = _SEARCH_MACS / max(model.macs_per_pixel * model.tile**2, 1)
    wanted = int(np.clip(affordable, _LEAST_WINDOWS, _MOST_WINDOWS))
    chosen = files[:: -(-2 * len(files) // wanted)]
    best: list[tuple[float, int, Floats, list[Instance]]] = []
    numbers = itertools.count()
    with progress_bar("looking for objects", len(chosen), "file") as bar:
        for path in chosen:
            with open_input(path) as cube:
                tiles = usable_tiles(cube, model.bands, model.tile)
                for window in itertools.islice(tiles, max(2, wanted // len(chosen))):
                    found = workers.detect_window(workers.encoding.apply(window))
                    weight = sum(each.score**2 for each in found)
                    heapq.heappush(best, (weight, next(numbers), window, found))
                    if len(best) > _KEPT_WINDOWS:
                        heapq.heappop(best)
            bar.update()
    best.sort(key=lambda entry: entry[:2], reverse=True)
    if len(best) < 2 or not best[1][3]:
        cause = "has too few windows in which the detector finds anything to calibrate on"
        fix = "Check the normalisation, and give --calib scenes with objects in them."
        raise SwathError(files[0], cause, fix)
    fit, held_out = best[::2], best[1::2]
    return Sample([e[2] for e in fit], [e[2] for e in held_out], [e[3] for e in held_out])


def calibrate_parts(
    parts: Parts,
    workers: WindowWorkers,
    windows: Sequence[Floats],
    hasty: bool = False,
) -> dict[str, Calibration]:
    """`workers` are FP32. The levels and all pooled from them share a range.

    `hasty` measures ranges alone, so that weights are rounded to the nearest step.
    """
    staged, seen = workers.staged, (window_side(workers.staged.model),) * 2
    (stages,) = workers.stages
    images = [workers.prepared(workers.encoding.apply(window), seen) for window in windows]
    batch = np.concatenate(images).transpose(0, 3, 1, 2)
    if staged.detector.rules.grids:
        return {"trunk": calibrate(parts.dense["trunk"], batch, nearest="head.")}
    pooled: dict[str, list[Floats]] = {"box": [], "mask": []}
    own = {name: part for name, part in parts.dense.items() if staged.refines(name)}
    usual = [head for head in staged.detector.heads if head not in own]
    for image in images if usual else ():
        boxes = find(stages, staged, image, seen).boxes[: -(-2 * _MOST_MASKS // len(images))]
        proposals = propose(stages.trunk(image), staged.detector.rules, (staged.side,) * 2, seen)
        most = _MOST_BOXES // (len(images) * staged.detector.rules.pooled_levels)
        pooled["box"].append(stages.pool("box1", proposals[:most]))
        pooled["mask"] += [stages.pool("mask", boxes)] if "mask" in usual else []
    trunk = calibrate(parts.dense["trunk"], batch, hasty)
    if not staged.levels:
        return {"trunk": trunk}
    lows, highs = zip(*(trunk.ranges[name] for name in LEVELS), strict=True)
    trunk.ranges.update(dict.fromkeys(LEVELS, (min(lows), max(highs))))
    calibrations = {"trunk": trunk} | calibrate_stages(own, stages, staged, images)
    for head in usual:
        part, regions = parts.dense[head], np.concatenate(pooled[head.rstrip("123456789")])
        flat = part.inputs[0].shape[1] != regions.shape[3]
        every = -(-len(regions) // _MOST_MASKS)
        regions = regions.reshape(1, 1, len(regions), -1) if flat else regions[::every]
        # Rounding with feedback needs more samples than a layer has inputs.
        quick = head != "mask" and (not flat or regions.shape[2] < 2 * regions.shape[3])
        found = calibrate(part, regions.transpose(0, 3, 1, 2), quick or hasty, plain=True)
        found.ranges[part.inputs[0].name] = trunk.ranges[LEVELS[0]]
        calibrations[head] = found
    return calibrations
