"""Objects from a label map or from shapes, for scenes that come without COCO annotations."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cubes.opening import open_cube
from ..errors import SwathError, require
from ..paths import PathLike
from .coco import Dataset, Image, read_coco
from .features import is_vector
from .instances import Instance
from .labels import open_labels
from .shapes import PixelGrid, objects_from_shapes


def is_coco(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".json" and not is_vector(path)


def read_objects(path: PathLike, scene: PathLike | None = None) -> Dataset:
    """Read COCO annotations, or a label map in which touching pixels of a label are one object.

    Or shapes on the ground, which are placed on `scene`: a cube or a RUN folder.
    """
    if is_coco(path):
        return read_coco(path)
    if scene and is_vector(path):
        return _of_shapes(Path(path), Path(scene))
    labels = open_labels(path)
    objects = _connected_objects(labels.values, path)
    return _dataset(Path(path), labels.values.shape, objects, labels.names or ())


def _connected_objects(values: NDArray[Any], subject: PathLike) -> Iterator[Instance]:
    cv2 = require("cv2", "detect", subject)
    for label in filter(None, np.unique(values).tolist()):
        # This algorithm numbers them in reading order.
        _, numbered, extents, _ = cv2.connectedComponentsWithStatsWithAlgorithm(
            (values == label).astype(np.uint8, order="C"), 8, cv2.CV_32S, cv2.CCL_WU
        )
        for number, (left, top, width, height, _) in enumerate(extents[1:].tolist(), 1):
            mask = numbered[top : top + height, left : left + width] == number
            yield Instance(label, 1, (left, top, left + width, top + height), mask, top, left)


def _of_shapes(path: Path, scene: Path) -> Dataset:
    file = scene / "classes.hdr" if scene.is_dir() else scene
    if is_coco(scene) or (scene.is_dir() and not file.is_file()):
        cause = f"is not one flight line, so the shapes of {path.name} cannot be placed on it"
        raise SwathError(scene, cause, "Give COCO annotations.")
    with open_cube(file) as cube:
        pixels = PixelGrid(scene, (cube.lines, cube.samples), cube.map_info)
    objects, names = objects_from_shapes(path, pixels)
    return _dataset(path, pixels.shape, objects, names)


def _dataset(
    path: Path, shape: tuple[int, ...], objects: Iterable[Instance], names: Sequence[str]
) -> Dataset:
    annotations = [each.to_coco(1, *shape) | {"iscrowd": 0} for each in objects]
    named = dict(enumerate(names, 1))
    present = sorted({each["category_id"] for each in annotations})
    categories = {label: named.get(label, f"class {label}") for label in present}
    image = Image(1, path.name, *shape)
    return Dataset(path, (image,), categories, {1: annotations}, {"info": {}})
