"""A cube that came with map info: its pixels stay as they are."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

from ....formats.cubes.envi import split_list
from ....formats.cubes.location import locate
from ....formats.cubes.map_info import MapInfo, Transform, spelt_out
from ....formats.errors import SwathError
from .placement import Grid, Mask, Placement, cells_outline, system, system_name

log = logging.getLogger(__name__)


class MapInfoPlacement(Placement):
    def __init__(
        self, source: Path, info: MapInfo, lines: range, samples: int, named_crs: Any | None
    ) -> None:
        (a, b, c, d, e, f), self.crs = interpret(info, source, named_crs)
        shifted = a, b, c + b * lines.start, d, e, f + e * lines.start
        self.grid = Grid(shifted, len(lines), samples)
        self.lines = lines
        self.placed = len(lines)

    def outline(self, mask: Mask, top: int, left: int) -> Any:
        return cells_outline(mask, top - self.lines.start, left, self.grid.transform)


def interpret(info: MapInfo, subject: Path, named_crs: Any | None) -> tuple[Transform, Any | None]:
    """Return the transform and the CRS. `named_crs` is used if the file leaves that open."""
    envi = spelt_out(info.envi)
    transform, wkt = locate(info, subject)
    own = system(wkt) if wkt else None
    if len(envi) == 1 and split_list(envi["map info"].upper())[8:9] == ["S"]:
        if not named_crs:
            message = "%s: S is taken as a UTM band, north of the equator; for south give --crs"
            log.warning(message, subject)
        return transform, named_crs or own
    if own and named_crs and not _same(own, named_crs):
        cause = f"is in {system_name(own)}, and is copied without resampling"
        raise SwathError(subject, cause, "Leave out --crs, and reproject the result with gdalwarp.")
    return transform, own or named_crs


def _same(own: Any, named_crs: Any) -> bool:
    code = own.to_authority()  # GDAL gives a system that it builds from map info no name
    return bool(
        own.equals(named_crs, ignore_axis_order=True) or (code and code == named_crs.to_authority())
    )
