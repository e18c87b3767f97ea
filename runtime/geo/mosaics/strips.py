"""One flight line's finished map, as a mosaic takes it."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ....formats.cubes.cube import decoding
from ....formats.errors import SwathError, require
from ....formats.text.values import Values
from ..placing.placement import system
from ..writing.cog import TRACK_TAG
from .nadir import middle_line

_WIDEST_SAMPLING = 32  # cells
_FULL = 0.98  # of a map's cells


@dataclass(frozen=True)
class MosaicStrip:
    name: str
    raster: Path
    objects: Path | None
    classes: tuple[str, ...]
    crs: Any
    transform: Values
    """`[2, 3]`."""
    boxes: Values
    """`[n, 4, 2]`: in `crs`, the corners of each part of the map that holds something."""
    track: Values
    """`[n, 3]`: x, y and height above the ground, which is 0 if not known."""


def open_strip(name: str, raster: Path, objects: Path | None) -> MosaicStrip | None:
    """Read a class map's classes, footprint and track. Return None if the map is empty."""
    rasterio = require("rasterio", "geo", raster)
    with decoding(raster, "a class map"), rasterio.open(raster.absolute()) as file:
        tags = file.tags(1)
        if "CLASS_1" not in tags or file.count != 1 or file.dtypes[0] != "uint8":
            raise SwathError(raster, "is not a class map of swath georef", "Name a RUN folder.")
        if not file.crs:
            fix = "Run swath georef on it again, with --crs."
            raise SwathError(raster, "has no coordinate system", fix)
        classes = tuple(tags[f"CLASS_{k}"] for k in range(1, 256) if f"CLASS_{k}" in tags)
        matrix = np.reshape(tuple(file.transform)[:6], (2, 3))
        boxes, cells, share = _footprint(file)
        if not len(boxes):
            return None
        if stored := file.tags().get(TRACK_TAG):
            track = np.array(json.loads(stored), float).reshape(-1, 3)
        else:
            # A map without padding still has its scan lines for rows.
            rows = np.array([[file.width / 2, 0], [file.width / 2, file.height]])
            line = rows if share > _FULL else middle_line(cells)
            track = np.c_[line @ matrix[:, :2].T + matrix[:, 2], np.zeros(len(line))]
        boxes = boxes @ matrix[:, :2].T + matrix[:, 2]
        crs = system(file.crs.to_wkt())
        return MosaicStrip(
            name, raster, objects, classes, crs=crs, transform=matrix, boxes=boxes, track=track
        )


def _footprint(file: Any) -> tuple[Values, Values, float]:
    """Return a box round each block's data and some of its cells, in columns and rows.

    The third result is the share of the map that the data fill, apart from rows that were lost
    whole.
    """
    boxes, cells, count = [], [], 0
    filled = np.zeros(file.height, bool)
    step = min(min(file.width, file.height) // 256 + 1, _WIDEST_SAMPLING)
    for (down, across), window in file.block_windows(1):
        size_tag = f"BLOCK_SIZE_{across}_{down}"
        if file.driver == "GTiff" and not file.get_tag_item(size_tag, "TIFF", 1):
            continue
        block = file.read(1, window=window)
        corner = (window.col_off, window.row_off)
        rows, columns = np.flatnonzero(block.any(axis=1)), np.flatnonzero(block.any(axis=0))
        if len(rows):
            box = [(x, y) for x in (columns[0], columns[-1] + 1) for y in (rows[0], rows[-1] + 1)]
            boxes.append(np.add(box, corner))
            some = np.argwhere(block[rows[0] :: step, columns[0] :: step]) * step
            some = some if len(some) else np.argwhere(block[rows[0] :, columns[0] :])[:1]
            cells.append(some[:, ::-1] + box[0] + corner + 0.5)
            count += int(np.count_nonzero(block))
            filled[rows + window.row_off] = True
    share = count / max(file.width * int(filled.sum()), 1)
    return np.array(boxes, float), np.vstack(cells or [np.zeros((0, 2))]), share
