"""Whether a panchromatic image fits a cube, and where the result then lies on the map."""

import numpy as np

from ...formats.cubes.cube import Cube
from ...formats.cubes.envi import split_list
from ...formats.cubes.location import locate
from ...formats.cubes.map_info import MapInfo
from ...formats.errors import SwathError, require

MAX_RATIO = 16
_MAX_OFF = 0.5  # fine pixels, at any corner


def ratio_of(cube: Cube, pan: Cube) -> int:
    """Return how many panchromatic pixels go along the side of one of the cube's."""
    if pan.bands != 1:
        fix = "Give the cube first, and then an image of one band."
        raise SwathError(pan.path, f"has {pan.bands} bands, so it is not panchromatic", fix)
    ratio = max(2, round(pan.samples / cube.samples))
    if (pan.lines, pan.samples) != (ratio * cube.lines, ratio * cube.samples):
        cause = f"has {pan.lines} lines x {pan.samples} samples, which is not one whole multiple "
        cause += f"(2 or more) of the {cube.lines} x {cube.samples} of {cube.path.name}"
        size = f"{ratio * cube.lines} lines x {ratio * cube.samples} samples"
        raise SwathError(pan.path, cause, f"Resample it onto the cube's ground, such as at {size}.")
    if ratio > MAX_RATIO:
        cause = f"is {ratio} times as fine as {cube.path.name}, over the limit of {MAX_RATIO}"
        raise SwathError(pan.path, cause, "Resample it to a coarser grid.")
    if cube.map_info and pan.map_info:
        _check_ground(cube, cube.map_info, pan, pan.map_info)
    return ratio


def _check_ground(cube: Cube, cube_info: MapInfo, pan: Cube, pan_info: MapInfo) -> None:
    coarse, cube_wkt = locate(cube_info, cube.path)
    fine, pan_wkt = locate(pan_info, pan.path)
    fix = "Warp it to the cube's coordinate system and bounds, as with gdalwarp -t_srs -te -ts."
    if cube_wkt and pan_wkt:
        crs = require("rasterio.crs", "geo", pan.path).CRS
        first, second = crs.from_wkt(cube_wkt), crs.from_wkt(pan_wkt)
        if first != second and (first.to_epsg() or -1) != second.to_epsg():
            raise SwathError(pan.path, f"has another coordinate system than {cube.path.name}", fix)
    corners = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1]])
    on_cube, on_pan = (
        np.reshape(transform, (2, 3)) @ (corners * [[image.samples], [image.lines], [1]])
        for transform, image in ((coarse, cube), (fine, pan))
    )
    off = np.abs(np.linalg.pinv(np.reshape(fine, (2, 3))[:, :2]) @ (on_cube - on_pan)).max()
    if not off <= _MAX_OFF * (1 + 1e-6):
        cause = f"covers other ground than {cube.path.name}: a corner is {off:.4g} pixels away"
        raise SwathError(pan.path, cause, fix)


def fine_map_info(cube: Cube, pan: Cube, ratio: int) -> MapInfo | None:
    """Return the cube's map info with smaller pixels, or else the panchromatic image's."""
    if (info := cube.map_info) is None:
        return pan.map_info
    envi = dict(info.envi)
    transform = info.transform
    if "map info" in envi:
        items = split_list(envi["map info"])
        try:
            sample, line, _, _, width, height = map(float, items[1:7])
        except ValueError:
            cause = f"has map info without a tie point and a pixel size: {envi['map info'][:120]!r}"
            raise SwathError(cube.path, cause, "Mend its header.") from None
        # The tie point counts from 1, at the first pixel's outer corner.
        items[1:3] = (repr((place - 1) * ratio + 1) for place in (sample, line))
        items[5:7] = (repr(size / ratio) for size in (width, height))
        envi["map info"] = ", ".join(items)
    if transform:
        transform = tuple(x if k % 3 == 2 else x / ratio for k, x in enumerate(transform))
    return MapInfo(envi, transform, info.wkt)
