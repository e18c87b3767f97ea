"""Ground truth on the pixels of a cube or a class map, from a label map or from shapes."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cubes.cube import decoding
from ..cubes.location import locate
from ..errors import SwathError, require
from ..limits import check_loadable
from ..paths import PathLike
from .features import is_vector
from .labels import Colour, Labels, narrowed, open_labels
from .rle import Mask
from .shapes import NoOverlapError, PixelGrid, labels_from_shapes, to_pixels

log = logging.getLogger(__name__)

_ANY_PLANE = "EPSG:3857"  # for two maps that name no system


def open_truth(
    path: PathLike,
    pixels: PixelGrid,
    *,
    colours: Sequence[Colour] | None = None,
    unlabelled: int = 0,
    order: Sequence[str] = (),
) -> tuple[Labels, Mask | None]:
    """Return the labels, and which pixels a label map covers if it is not all of them.

    `order` numbers the classes of shapes that only name theirs. A label map that cannot be placed
    is returned as it is, whatever its size.
    """
    if is_vector(path):
        return labels_from_shapes(path, pixels, unlabelled, order), None
    labels = open_labels(path, colours=colours, unlabelled=unlabelled)
    alike = labels.values.shape == pixels.shape
    if not (labels.map_info and pixels.map_info) or (alike and labels.map_info == pixels.map_info):
        return labels, None
    try:
        places = locate(labels.map_info, Path(path)), locate(pixels.map_info, pixels.name)
    except SwathError as error:
        log.warning("cannot tell whether the two maps cover the same ground: %s", error)
        return labels, None
    if (places[0][1] is None) != (places[1][1] is None) and alike:
        if not np.allclose(places[0][0], places[1][0]):
            message = "%s: its map info is not that of %s, and only one names a coordinate system; "
            log.warning(message + "comparing pixel by pixel", path, pixels.name)
        return labels, None
    resampled = _resampled(Path(path), labels.values, pixels.shape, *places)
    if resampled is None:
        return labels, None
    if not (covered := resampled >= 0).any():
        corners = " and ".join("{2:.10g}, {5:.10g}".format(*place[0]) for place in places)
        cause = f"does not overlap {pixels.name}: their first pixels lie at {corners}"
        raise NoOverlapError(
            path, cause, "Give maps of the same ground, or correct their map info."
        )
    message = (
        "%s: lies on another grid than %s, and was resampled by its map info; it covers %.1f %%"
    )
    log.warning(message, path, pixels.name, 100 * covered.mean())
    return replace(labels, values=narrowed(np.where(covered, resampled, unlabelled))), covered


def _resampled(
    path: Path, values: NDArray[Any], shape: tuple[int, int], source: Any, target: Any
) -> NDArray[Any] | None:
    """Return the nearest label for each pixel, or -1; None if every pixel is already in place."""
    rasterio, warp = require("rasterio", "files", path), require("rasterio.warp", "files", path)
    ours, theirs = rasterio.Affine(*source[0]), rasterio.Affine(*target[0])
    systems = [each[1] or source[1] or target[1] or _ANY_PLANE for each in (source, target)]
    with decoding(path, "a map"), rasterio.Env():
        centres = np.array([(x, y) for x in (0.5, shape[1] - 0.5) for y in (0.5, shape[0] - 0.5)]).T
        on_target = np.reshape(target[0], (2, 3)) @ [*centres, np.ones(4)]
        ground = np.array(warp.transform(systems[1], systems[0], *on_target))
        if values.shape == shape and np.abs(to_pixels(source[0], ground) - centres).max() < 0.5:
            return None
        check_loadable(path, 4 * (values.size + shape[0] * shape[1]))
        resampled = np.full(shape, -1, np.int32)
        grids = {"src_transform": ours, "dst_transform": theirs}
        grids |= {"src_crs": systems[0], "dst_crs": systems[1]}
        warp.reproject(values.astype(np.int32), resampled, dst_nodata=-1, src_nodata=-1, **grids)
    return resampled
