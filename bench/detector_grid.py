"""Flies a cube with the window grid in several places, and counts the objects that come out.

    python -m swath.bench.detector_grid MODEL strip.hdr

Other overlaps move every seam over the same image. Shifting the image moves them too, and also
lays the network's strides over other pixels, which changes its scores with or without windows.
"""

import argparse
import bisect
import json
import sys
from typing import Any

import numpy as np

from ..formats.annotations.instances import Instance
from ..formats.cubes.opening import open_cube
from ..formats.model.detector import window_overlap
from ..formats.model.folder import Model, open_model
from ..runtime import Stream
from ..runtime.detection.pieces import shared_pixels
from . import standalone

OVERLAPS = (0.2, 0.28, 0.35, 0.42)  # of a window
SHIFTS = (0.23, 0.47, 0.71)
CONFIDENT_SCORE = 0.5


def fly(model: Model, path: str, overlap: int, shift: int) -> list[Instance]:
    """Detect a cube's objects, with `shift` lines and samples of no data before its own."""
    objects: list[Instance] = []
    with open_cube(path) as cube:
        settings: dict[str, Any] = {"samples": cube.samples + shift, "bands": cube.bands}
        settings |= {"dtype": np.float32, "overlap": overlap, "on_objects": objects.extend}
        with Stream(model, live=False, **settings) as stream:
            if shift:
                stream.push(np.full((shift, cube.bands, cube.samples + shift), np.nan, np.float32))
            for top in range(0, cube.lines, 64):
                lines = cube.read(top, top + 64).astype(np.float32)
                stream.push(np.pad(lines, [(0, 0), (0, 0), (shift, 0)], constant_values=np.nan))
    return objects


def count_duplicates(objects: list[Instance]) -> int:
    """Count the pairs, of any classes, whose masks have an IoU of a half or more."""
    ordered = sorted(objects, key=lambda each: each.top)
    count = 0
    tops = [each.top for each in ordered]
    for index, a in enumerate(ordered, 1):
        near = ordered[index : bisect.bisect_left(tops, a.top + len(a.mask))]
        count += sum(3 * shared_pixels(a, b) >= a.area + b.area for b in near)
    return count


def study(folder: str, cube: str) -> dict[str, Any]:
    model = open_model(folder)
    rows = []
    overlaps = [window_overlap(model.tile, round(share * model.tile)) for share in OVERLAPS]
    grids = [(overlap, 0) for overlap in dict.fromkeys(overlaps)]
    for overlap, shift in grids + [(overlaps[0], round(s * model.tile)) for s in SHIFTS]:
        objects = fly(model, cube, overlap, shift)
        confident = sum(each.score >= CONFIDENT_SCORE for each in objects)
        counts = {"objects": len(objects), "sure": confident, "twice": count_duplicates(objects)}
        rows.append({"overlap": overlap, "shift": shift, **counts})
    return {"grids": rows}


def _configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="MODEL")
    parser.add_argument("cube", metavar="CUBE")


def _describe(result: dict[str, Any]) -> str:
    return "\n".join(map(json.dumps, result["grids"]))


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, _configure, study, _describe))
