"""Writes a detector's objects as GeoJSON (RFC 7946): valid polygons in WGS 84."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ....formats.annotations.instances import Instance, read_instances
from ....formats.errors import require
from ....formats.new_file import NewFiles, new_path
from ....formats.progress import progress_bar
from ....formats.text.values import Values
from ..placing.placement import Mask, Placement, transformer

log = logging.getLogger(__name__)

_DIGITS = 9  # of a degree: a tenth of a millimetre
RECORD_KEY = "swath_made_from"
OPENING = '{"type": "FeatureCollection", '
CLOSING = "\n]}\n"
Feature = dict[str, Any]


def write_features(
    path: Path,
    features: Iterable[Feature],
    together: NewFiles | None = None,
    record: str | None = None,
) -> int:
    """Write a FeatureCollection, and return the number of features.

    `record` is JSON that says what it was made from. It goes into the first line.
    """
    written = 0
    with new_path(path, together) as draft, draft.open("x", encoding="ascii") as file:
        file.write(OPENING + (f'"{RECORD_KEY}": {record}, ' if record else "") + '"features": [')
        for written, feature in enumerate(features, 1):
            file.write(f"{',' * (written > 1)}\n{json.dumps(feature)}")
        file.write(CLOSING)
    return written


def features(folder: Path, placement: Placement, samples: int) -> Iterator[Feature]:
    """Yield the objects of a RUN whose middle lies within the placement's lines."""
    geod = require("pyproj", "geo", folder).Geod(ellps="WGS84")
    project = transformer(placement.crs, "EPSG:4326")
    lines = placement.lines
    left_out = 0
    with progress_bar("outlining", None, "object") as bar:
        for instance in read_instances(folder):
            bar.update()
            x1, y1, x2, y2 = instance.box
            if int((y1 + y2) / 2) not in lines:
                continue
            mask, top, left = _pixels(instance, lines, samples)
            outline = placement.outline(mask, top, left) if mask.any() else None
            polygons = [] if outline is None else _in_degrees(outline, project)
            if not polygons:
                left_out += 1
                continue
            area = sum(geod.polygon_area_perimeter(*r.T)[0] for rings in polygons for r in rings)
            properties = {"class": instance.name, "category_id": instance.category_id}
            properties |= {"score": instance.score, "area_m2": round(area, 4)}
            properties |= {"line": int((y1 + y2) / 2), "sample": int((x1 + x2) / 2)}
            coordinates = [[ring.round(_DIGITS).tolist() for ring in rings] for rings in polygons]
            # Always a MultiPolygon: QGIS would split a file of mixed types into layers.
            geometry = {"type": "MultiPolygon", "coordinates": coordinates}
            yield {
                "type": "Feature",
                "id": instance.id,
                "properties": properties,
                "geometry": geometry,
            }
    if left_out:
        log.warning("%d objects are left out, as their lines could not be placed", left_out)


def _pixels(instance: Instance, lines: range, samples: int) -> tuple[Mask, int, int]:
    """Return the mask, its top and its left, within `lines`. An empty mask gives the box."""
    mask, top, left = instance.mask, instance.top, instance.left
    if not mask.any():
        x1, y1, x2, y2 = instance.box
        top = math.floor(y1)
        left = max(math.floor(x1), 0)
        mask = np.ones((max(math.ceil(y2) - top, 1), max(math.ceil(x2) - left, 1)), bool)
    skip = max(lines.start - top, 0)
    return mask[skip : lines.stop - top, : samples - left], top + skip, left


def _in_degrees(outline: Any, project: Any) -> list[list[Values]]:
    """Return each polygon's outer ring, anticlockwise, and then its holes, clockwise."""
    shapely = require("shapely", "geo", "GeoJSON")

    def unbroken(points: Values) -> Values:
        lon, lat = project(*points.T)
        return np.transpose([(lon - lon[:1] + 180) % 360 + lon[:1] - 180, lat])

    shape = shapely.transform(outline, unbroken)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return []
    parts = _polygons(shapely, shapely.make_valid(shape))
    if shape.bounds[0] < -180 or shape.bounds[2] > 180:  # the standard wants it cut there
        world, whole = shapely.box(-180, -90, 180, 90), shapely.multipolygons(parts)
        copies = [
            shapely.transform(whole, lambda p, by=by: np.add(p, (by, 0))) for by in (-360, 0, 360)
        ]
        parts = _polygons(shapely, shapely.intersection(copies, world))
    # Rounding could make a sliver cross itself. Snapping to the same digits keeps it valid.
    parts = _polygons(shapely, shapely.set_precision(shapely.union_all(parts), 10.0**-_DIGITS))
    return [
        [
            shapely.get_coordinates(ring)[:: 1 if ring.is_ccw == (index == 0) else -1]
            for index, ring in enumerate(shapely.get_rings(part))
        ]
        for part in parts
    ]


def _polygons(shapely: Any, shapes: Any) -> list[Any]:
    """Return the polygons in `shapes`, without the lines and points that repair can leave."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return [part for part in parts if part.area > 0]
