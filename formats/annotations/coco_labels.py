"""Objects from a label map or from shapes, for scenes that come without COCO annotations."""

from __future__ import annotations

from pathlib import Path

import numpy as np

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
    """COCO annotations; or a label map, in which pixels of a label that touch are one object.

    Or shapes on the ground, which are placed on `scene`: a cube or a RUN folder.
    """
    if is_coco(path):
        return read_coco(path)
    if scene and is_vector(path):
        return _of_shapes(Path(path), Path(scene))
    labels = open_labels(path)
    cv2 = require("cv2", "detect", path)
    image = Image(1, Path(path).name, *labels.values.shape)
    names = dict(enumerate(labels.names or (), 1))
    present = [int(label) for label in np.unique(labels.values) if label]
    annotations = []
    for label in present:
        # This algorithm numbers them in reading order.
        _, numbered, extents, _ = cv2.connectedComponentsWithStatsWithAlgorithm(
            (labels.values == label).astype(np.uint8, order="C"), 8, cv2.CV_32S, cv2.CCL_WU
        )
        for number, (left, top, width, height, _) in enumerate(extents[1:].tolist(), 1):
            mask = numbered[top : top + height, left : left + width] == number
            found = Instance(label, 1, (left, top, left + width, top + height), mask, top, left)
            annotations.append(found.to_coco(1, image.height, image.width) | {"iscrowd": 0})
    categories = {label: names.get(label, f"class {label}") for label in present}
    return Dataset(Path(path), (image,), categories, {1: annotations}, {"info": {}})


def _of_shapes(path: Path, scene: Path) -> Dataset:
    file = scene / "classes.hdr" if scene.is_dir() else scene
    if is_coco(scene) or (scene.is_dir() and not file.is_file()):
        cause = f"is not one flight line, so the shapes of {path.name} cannot be placed on it"
        raise SwathError(scene, cause, "Give COCO annotations.")
    with open_cube(file) as cube:
        pixels = PixelGrid(scene, (cube.lines, cube.samples), cube.map_info)
    objects, names = objects_from_shapes(path, pixels)
    annotations = [each.to_coco(1, *pixels.shape) | {"iscrowd": 0} for each in objects]
    named = dict(enumerate(names, 1))
    present = sorted({each.category_id for each in objects})
    categories = {label: named.get(label, f"class {label}") for label in present}
    image = Image(1, path.name, *pixels.shape)
    return Dataset(path, (image,), categories, {1: annotations}, {"info": {}})
