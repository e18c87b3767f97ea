"""Labels for the pixels of a cube or a class map, from shapes on the ground."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cubes.cube import decoding
from ..cubes.location import locate
from ..cubes.map_info import MapInfo, Transform
from ..cubes.opening import split_key
from ..errors import SwathError, require
from ..limits import check_loadable
from ..paths import PathLike
from .feature_classes import feature_labels
from .features import VectorFeatures, layers_of, read_features
from .instances import Instance
from .labels import Labels, narrowed

log = logging.getLogger(__name__)


Shape = tuple[Any, int]
"""A Shapely geometry in samples and lines, and its label."""


class NoOverlapError(SwathError):
    """The labels lie elsewhere than the pixels."""


@dataclass(frozen=True)
class PixelGrid:
    """The pixels of the cube or class map that ground truth is wanted for."""

    name: Path
    shape: tuple[int, int]
    map_info: MapInfo | None


def to_pixels(transform: Transform, ground: NDArray[Any]) -> NDArray[Any]:
    """Convert `[2, n]` eastings and northings to samples and lines from the image's corner."""
    matrix = np.reshape(transform, (2, 3))
    return np.linalg.solve(matrix[:, :2], ground - matrix[:, 2:])


def labels_from_shapes(
    name: PathLike, pixels: PixelGrid, unlabelled: int, order: Sequence[str]
) -> Labels:
    """Label each pixel by the smallest shape that holds its centre."""
    shapes, names, invented = _place_shapes(name, pixels, unlabelled, order)
    check_loadable(name, 8 * pixels.shape[0] * pixels.shape[1])
    shapes.sort(key=lambda pair: -pair[0].area)
    values, other = (_rasterise(name, each, pixels.shape) for each in (shapes, shapes[::-1]))
    if (values < 0).all():
        raise _no_overlap_error(name, pixels)
    if shared := np.count_nonzero(values != other):
        log.warning("%s: classes overlap on %d pixels; the smaller shape wins", name, shared)
    values[values < 0] = unlabelled
    return Labels(narrowed(values), names or None, from_names=invented, map_info=pixels.map_info)


def objects_from_shapes(
    name: PathLike, pixels: PixelGrid
) -> tuple[list[Instance], tuple[str, ...]]:
    """Return one object for each shape, even where shapes touch, and the names of the classes."""
    affinity = require("shapely.affinity", "files", name)
    shapes, names, _ = _place_shapes(name, pixels, unlabelled=0, order=())
    objects = []
    for shape, label in shapes:
        corners = np.floor(np.reshape(shape.bounds, (2, 2))) + np.array([[0], [1]])
        start, stop = np.clip(corners, 0, pixels.shape[::-1]).astype(int)
        if (stop <= start).any():
            continue
        shifted = affinity.translate(shape, *-start)
        mask = _rasterise(name, [(shifted, label)], tuple((stop - start)[::-1])) >= 0
        if mask.any():
            y1, x1 = np.argwhere(mask).min(0).tolist()
            y2, x2 = np.argwhere(mask).max(0).tolist()
            left, top = int(start[0]) + x1, int(start[1]) + y1
            mask = mask[y1 : y2 + 1, x1 : x2 + 1]
            box = left, top, left + mask.shape[1], top + len(mask)
            objects.append(Instance(label, 1, box, mask, top, left))
    if not objects:
        raise _no_overlap_error(name, pixels)
    if small := len(shapes) - len(objects):
        log.warning("%s: leaving out %d shapes that hold no pixel's centre", name, small)
    return objects, names


def _place_shapes(
    name: PathLike, pixels: PixelGrid, unlabelled: int, order: Sequence[str]
) -> tuple[list[Shape], tuple[str, ...], bool]:
    """Return the labelled shapes that reach the pixels, then what `feature_labels` adds."""
    path, key = split_key(name)
    if pixels.map_info is None:
        cause = f"has no map info, so the shapes of {path.name} cannot be placed on it"
        raise SwathError(pixels.name, cause, "Put it on the map with swath georef, and use that.")
    layer, field = _layer_and_field(path, key)
    features = read_features(path, layer)
    if not any(features.geometries):
        raise SwathError(path, "holds no shapes", "Give a file with polygons, lines or points.")
    labels, names, invented = feature_labels(path, features.attributes, field, order)
    pairs = zip(_in_pixels(path, features, pixels), labels, strict=True)
    shapes = [(shape, label) for shape, label in pairs if shape and label not in (None, unlabelled)]
    if lost := len(labels) - len(shapes):
        message = "%s: leaving out %d of %d features, which have no shape, no class or the label %d"
        log.warning(message, path, lost, len(labels), unlabelled)
    frame = require("shapely", "files", path).box(0, 0, *pixels.shape[::-1])
    near = [(shape, label or 0) for shape, label in shapes if frame.intersects(shape.envelope)]
    if not near:
        raise _no_overlap_error(path, pixels)
    if far := len(shapes) - len(near):
        log.warning("%s: %d of %d shapes lie outside %s", path, far, len(shapes), pixels.name)
    return near, names, invented


def _layer_and_field(path: Path, key: str | None) -> tuple[str | None, str | None]:
    """Split a key of the form `LAYER`, `FIELD` or `LAYER:FIELD`."""
    layers = layers_of(path)
    (first, _, rest) = (key or "").partition(":")
    if first in layers and (rest or layers[1:] or path.suffix.lower() == ".gpkg"):
        return first, rest or None
    if layers[1:]:
        fix = f"Write {path.name}:LAYER, with one of {', '.join(layers[:20])}."
        raise SwathError(path, f"holds {len(layers)} layers", fix)
    return next(iter(layers), None), key


def _in_pixels(path: Path, features: VectorFeatures, pixels: PixelGrid) -> list[Any]:
    assert pixels.map_info
    rasterio, warp = require("rasterio", "files", path), require("rasterio.warp", "files", path)
    transform, wkt = locate(pixels.map_info, pixels.name)
    if not (wkt and features.crs):
        message = "%s: names no coordinate system; taking the shapes and the map to be in the same"
        log.warning(message, pixels.name if features.crs else path)

    def move(points: NDArray[Any]) -> NDArray[Any]:
        ground = points.T
        if not np.isfinite(ground).all():
            raise ValueError("a coordinate is not a number")
        if wkt and features.crs:
            system = rasterio.CRS.from_user_input(features.crs)
            if system.is_geographic and (np.abs(points) > (360, 90)).any():
                cause = "says longitude and latitude, in that order, but holds other coordinates"
                raise SwathError(path, cause, "Save it again with its coordinate system.")
            ground = np.array(warp.transform(system, wkt, *ground))
        return to_pixels(transform, ground).T

    with decoding(path, "shapes on the ground"), rasterio.Env():
        return list(require("shapely", "files", path).transform(features.geometries, move))


def _rasterise(subject: PathLike, shapes: list[Shape], size: tuple[int, ...]) -> NDArray[Any]:
    """Rasterise shapes. Later ones cover earlier ones, and -1 is left where there is none."""
    values = np.full(size, -1, np.int32)
    with decoding(Path(subject), "shapes on the ground"):
        require("rasterio.features", "files", subject).rasterize(shapes, out=values)
    return values


def _no_overlap_error(subject: PathLike, pixels: PixelGrid) -> SwathError:
    cause = f"has no labelled shape that covers a pixel of {pixels.name}"
    return NoOverlapError(
        subject, cause, "Check that both are of the same ground, and their systems."
    )
