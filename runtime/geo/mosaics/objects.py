"""The objects of several flight lines, with those that more than one line saw kept once."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ....formats.cubes.cube import decoding
from ....formats.errors import require
from ..placing.placement import transformer
from ..writing.geojson import Feature
from .nadir import Nadir
from .strips import MosaicStrip

_SHARED = 0.3  # of the smaller of two outlines of one class, for them to be one object
_SAME_SHAPE = 0.5  # intersection over union, for that to hold although the classes differ
_WHOLE = 0.7  # of an object's largest outline: a smaller one was cut by the edge of its swath


def merged_objects(
    strips: Sequence[MosaicStrip], nadirs: Sequence[Nadir], crs: Any, distance: float
) -> Iterator[Feature]:
    """Yield each object once, from the line that saw it whole and nearest to nadir.

    Outlines of one class whose centres are within `distance`, in `crs`, are also one object.
    """
    shapely = require("shapely", "geo", "mosaic")
    geometry = require("shapely.geometry", "geo", "mosaic")
    project = transformer("EPSG:4326", crs)
    found, outlines, line, kinds = [], [], [], []
    for number, strip in enumerate(strips):
        if strip.objects:
            with decoding(strip.objects, "GeoJSON"):
                for feature in json.loads(strip.objects.read_bytes())["features"]:
                    outlines.append(geometry.shape(feature["geometry"]))
                    kinds.append(feature["properties"]["class"])
                    found.append(feature)
                    line.append(number)
    if not found:
        return
    shapes = shapely.make_valid(shapely.transform(outlines, lambda p: np.transpose(project(*p.T))))
    area, centres = shapely.area(shapes), shapely.centroid(shapes)
    a, b = shapely.STRtree(shapes).query(shapes, "dwithin", distance)
    a, b = (each[np.take(line, a) < np.take(line, b)] for each in (a, b))
    shared = shapely.area(shapely.intersection(shapes[a], shapes[b]))
    overlap = shared / np.maximum(area[a] + area[b] - shared, 1e-12)
    apart = shapely.distance(centres[a], centres[b])
    close = (shared > _SHARED * np.minimum(area[a], area[b])) | (apart <= distance)
    same = (close & (np.take(kinds, a) == np.take(kinds, b))) | (overlap > _SAME_SHAPE)
    best_first = np.lexsort((apart[same], -overlap[same]))
    groups = _groups(line, np.c_[a, b][same][best_first].tolist())
    for number, group in enumerate(groups, 1):
        whole = [each for each in group if area[each] >= _WHOLE * area[group].max()]
        off_nadir = [
            nadirs[line[k]].off_nadir(shapely.get_coordinates(centres[k]))[0] for k in whole
        ]
        best = whole[int(np.argmin(off_nadir))]
        more = {"flight_line": strips[line[best]].name, "sightings": len(group)}
        yield found[best] | {"id": number, "properties": found[best]["properties"] | more}


def _groups(line: Sequence[int], pairs: list[list[int]]) -> list[list[int]]:
    """Join pairs in order, but never two objects that one line saw as two."""
    group_of = [[each] for each in range(len(line))]
    for a, b in pairs:
        if {line[each] for each in group_of[a]}.isdisjoint(line[each] for each in group_of[b]):
            joined = sorted(group_of[a] + group_of[b])
            for each in joined:
                group_of[each] = joined
    return [group for each, group in enumerate(group_of) if group[0] == each]
