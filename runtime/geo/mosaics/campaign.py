"""From RUN folders to one GeoTIFF, one GeoJSON and the area of each class."""

from __future__ import annotations

import logging
import math
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ....formats.annotations.instances import has_instances
from ....formats.errors import SwathError, require
from ....formats.new_file import NewFiles, check_new
from ....formats.paths import PathLike
from ....formats.run.folder import MAX_CLASSES
from ....formats.text.values import Values
from ...geometry.navigation import Navigation
from ..placing.placement import Grid, aligned_grid, projected, system, system_name, transformer
from ..writing.cog import CACHE_BYTES, new_cog
from ..writing.geojson import write_features
from .blending import blend
from .inputs import flight_lines, objects_of, strips_of
from .nadir import Nadir
from .objects import merged_objects
from .strips import MosaicStrip

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassArea:
    name: str
    pixels: int
    area_m2: float
    objects: int | None


@dataclass(frozen=True)
class Mosaic:
    """What was written.

    Attributes:
        geotiff: Its path.
        geojson: Its path, or None without a detector's objects.
        crs: The map's coordinate system, such as "EPSG:32631".
        transform: The GeoTIFF's, in rasterio's order.
        height: Of the map, in pixels.
        width: Of the map, in pixels.
        flight_lines: How many were joined.
        objects: How many the GeoJSON holds.
        classes: For each value from 1, the class's `name`, `pixels`, `area_m2` and `objects`.
    """

    geotiff: str
    geojson: str | None
    crs: str
    transform: tuple[float, ...]
    height: int
    width: int
    flight_lines: int
    objects: int | None
    classes: tuple[ClassArea, ...]


def mosaic(
    inputs: Sequence[PathLike],
    output: PathLike,
    *,
    navigation: Navigation | None = None,
    crs: str | None = None,
    pixel_size: float | None = None,
    match_distance: float = 1.0,
    split_turns: bool = False,
) -> Mosaic:
    """Join flight lines into a new GeoTIFF; where they overlap, the nearest to nadir wins.

    `inputs` are RUN folders, folders that hold some, or class maps from `georeference`. A RUN's
    classes.tif is used if it shows all its present results and no `navigation` is given; otherwise
    it is placed now, unless that would lose the options that a stale map was made with.
    A detector's objects go beside `output`, each once: outlines from different lines are one
    object if they overlap, or their centres are within `match_distance` metres. `crs` and
    `pixel_size` (metres) default to the first line's system and the finest line's pixels.
    With `split_turns`, each RUN is placed now as its straight flight lines, without the turns.
    Bad input raises SwathError.
    """
    path = Path(output)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise SwathError(path, "is not the name of a map", "End it in .tif.")
    lengths = 1 if pixel_size is None else pixel_size, match_distance
    if not all(0 < length < math.inf for length in lengths):
        raise SwathError("mosaic", "was given a length of 0 or less", "Raise it.")
    by_path = {each.resolve(): each for name in inputs for each in flight_lines(Path(name))}
    sources = list(by_path.values())
    detected = any(objects_of(each) or (each.is_dir() and has_instances(each)) for each in sources)
    beside = path.with_suffix(".geojson") if detected else None
    for each in filter(None, (path, beside)):
        check_new(each)
    named_crs = None if crs is None else projected(system(crs), 0, 0)
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        NewFiles() as together,
        require("rasterio", "geo", path).Env(GDAL_CACHEMAX=CACHE_BYTES),
        tempfile.TemporaryDirectory(".partial", f".{path.name}.", path.parent) as scratch,
    ):
        strips = list(strips_of(sources, navigation or Navigation(), Path(scratch), split_turns))
        classes = _classes(path, strips)
        first = strips[0]
        middle = transformer(first.crs, "EPSG:4326")(*first.boxes[0, 0])
        target = named_crs or (first.crs if first.crs.is_projected else projected(None, *middle))
        metres = target.axis_info[0].unit_conversion_factor
        boxes = [_reprojected(strip.boxes, strip.crs, target) for strip in strips]
        grid = _grid(strips, boxes, target, pixel_size and pixel_size / metres)
        by_angle = all((strip.track[:, 2] > 0).all() for strip in strips)
        tracks = [np.c_[_reprojected(s.track[:, :2], s.crs, target), s.track[:, 2]] for s in strips]
        nadirs = [Nadir(track, grid.transform[0], by_angle) for track in tracks]
        found = list(merged_objects(strips, nadirs, target, match_distance / metres))
        layout = {"count": 1, "dtype": "uint8", "nodata": 0}
        with new_cog(path, grid, target, classes, layout, together) as image:
            cells, areas = blend(image, strips, boxes, nadirs, classes, grid, target)
        count = write_features(beside, found, together) if beside else None
    counts = Counter(feature["properties"]["class"] for feature in found)
    return Mosaic(
        geotiff=str(path),
        geojson=str(beside) if beside else None,
        crs=system_name(target),
        transform=tuple(map(float, grid.transform)),
        height=grid.height,
        width=grid.width,
        flight_lines=len(strips),
        objects=count,
        classes=tuple(
            ClassArea(
                name, int(cells[k]), round(float(areas[k]), 3), counts[name] if beside else None
            )
            for k, name in enumerate(classes, 1)
        ),
    )


def _classes(path: Path, strips: Sequence[MosaicStrip]) -> list[str]:
    """Join the strips' classes by name, as two models may number them differently."""
    if not strips:
        raise SwathError(path, "would be empty", "Name flight lines that hold results.")
    classes = list(dict.fromkeys(name for strip in strips for name in strip.classes))
    if len(classes) > MAX_CLASSES:
        cause = f"would have {len(classes)} classes, over the limit of {MAX_CLASSES}"
        raise SwathError(path, cause, "Join the lines of one model at a time.")
    if odd := next((strip for strip in strips if set(strip.classes) != set(classes)), None):
        log.warning("%s: lacks some of the other lines' classes; they are joined by name", odd.name)
    return classes


def _reprojected(points: Values, source: Any, target: Any) -> Values:
    result = np.stack(transformer(source, target)(points[..., 0], points[..., 1]), axis=-1)
    if not np.isfinite(result).all():
        cause = f"cannot show a line that lies in {source.name}"
        fix = "Choose another --crs, or leave that line out."
        raise SwathError(system_name(target), cause, fix)
    return result


def _grid(
    strips: Sequence[MosaicStrip], boxes: Sequence[Values], crs: Any, size: float | None
) -> Grid:
    sizes = []
    shift = np.zeros(2)
    for strip in reversed(strips):
        (a, b, c), (d, e, f) = strip.transform
        if strip.crs == crs and b == d == 0 and not size:
            sizes.append(min(abs(a), abs(e)))
            shift = np.array([c, f])  # so that the first line's cells are not resampled
        else:
            steps = strip.boxes[0, 0] + np.array([(0, 0), (a, d), (b, e)])
            corner, *others = _reprojected(steps, strip.crs, crs)
            sizes.append(float(f"{np.linalg.norm(others - corner, axis=1).min():.3g}"))
    size = size or min(sizes)
    corners = np.vstack(boxes).reshape(-1, 2) - shift
    inward = size * 1e-3  # rounding must not add a row
    grid = aligned_grid(
        np.array([corners.min(axis=0) + inward, corners.max(axis=0) - inward]), size
    )
    west, north = shift + grid.transform[2::3]
    return Grid((size, 0, west, 0, -size, north), grid.height, grid.width)
