"""Flies a cube with the window grid in several places, and counts the objects that come out.

python -m swath.bench.detector_grid MODEL strip.hdr
"""

import argparse
import bisect
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.cube import open_cube
from ..formats.instances import Instance
from ..formats.model import Model, open_model
from ..runtime import Stream
from ..runtime.detection.pieces import shared_pixels

SHIFTS = (0, 0.23, 0.47, 0.71)  # of a window
SURE = 0.5


def fly_shifted(model: Model, path: Path, shift: int) -> list[Instance]:
    """With `shift` lines of no data before the cube, and as many samples to its left."""
    objects: list[Instance] = []
    with open_cube(path) as cube:
        geometry = {"samples": cube.samples + shift, "bands": cube.bands}
        with Stream(
            model, **geometry, dtype=np.float32, live=False, on_objects=objects.extend
        ) as stream:  # type: ignore[arg-type]
            for top in range(0, cube.lines, 64):
                lines = cube.read(top, top + 64).astype(np.float32)
                framed = np.pad(lines, [(0, 0), (0, 0), (shift, 0)], constant_values=np.nan)
                stream.push(framed, number=top + shift)
    return objects


def twice(objects: list[Instance]) -> int:
    """Pairs, of any classes, whose masks have an IoU of a half or more."""
    ordered, count = sorted(objects, key=lambda each: each.top), 0
    tops = [each.top for each in ordered]
    for index, a in enumerate(ordered, 1):
        near = ordered[index : bisect.bisect_left(tops, a.top + len(a.mask))]
        count += sum(3 * shared_pixels(a, b) >= a.area + b.area for b in near)
    return count


def study(model: Model, path: Path) -> list[dict[str, Any]]:
    rows = []
    for shift in (round(share * model.tile) for share in SHIFTS):
        objects = fly_shifted(model, path, shift)
        sure = sum(each.score >= SURE for each in objects)
        rows.append(
            {"shift": shift, "objects": len(objects), "sure": sure, "twice": twice(objects)}
        )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("model", type=Path)
    parser.add_argument("cube", type=Path)
    args = parser.parse_args()
    print(*map(json.dumps, study(open_model(args.model), args.cube)), sep="\n")
