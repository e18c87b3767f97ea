"""COCO annotation files."""

from __future__ import annotations

import json
import math
import os
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DAMAGE, SwathError, first_line, require
from ..limits import check_geometry
from ..paths import PathLike
from . import rle

ImageId = int | str
Annotation = dict[str, Any]


@dataclass(frozen=True)
class Image:
    id: ImageId
    file_name: str
    height: int
    width: int

    @property
    def base_name(self) -> str:
        return self.file_name.replace("\\", "/").rpartition("/")[2]


@dataclass(frozen=True)
class Dataset:
    path: Path
    images: tuple[Image, ...]
    categories: dict[int, str]
    annotations: dict[ImageId, list[Annotation]]
    """Of each image. All have `bbox`, `area`, `iscrowd` and a `segmentation` that can be drawn."""
    credit: dict[str, Any]
    """The file's `info` and `licenses`."""

    def of_images(self, ids: Collection[ImageId]) -> Dataset:
        return replace(self, images=tuple(image for image in self.images if image.id in ids))

    def category_ids(self, names: Sequence[str] | None) -> list[int]:
        """Return the ids for names or ids as a user writes them; for None, all."""
        known = {str(key): key for key in self.categories}
        known |= {name: key for key, name in self.categories.items()}
        for name in names or ():
            if name not in known:
                fix = f"Choose from {', '.join(map(repr, list(self.categories.values())[:20]))}."
                raise SwathError(self.path, f"has no category {name!r}", fix)
        return sorted({known[name] for name in names} if names else self.categories)

    def file_of(self, image: Image, folder: Path) -> Path:
        """Find an image in `folder` by its whole listed path, or else by its base name."""
        for name in image.file_name.replace("\\", "/"), image.base_name:
            if os.path.isfile(folder / (name.rpartition(":")[0] if ".mat:" in name else name)):
                return folder / name
        cause = f"lists {image.file_name!r}, which is not in {folder}"
        raise SwathError(self.path, cause, "Name the folder that holds its images.")

    def to_json(self) -> dict[str, Any]:
        listed = [each for image in self.images for each in self.annotations[image.id]]
        return self.credit | {
            "images": [vars(image) for image in self.images],
            "categories": [{"id": key, "name": name} for key, name in self.categories.items()],
            # Numbered afresh, since COCO's evaluation takes an id of 0 to mean "not matched".
            "annotations": [each | {"id": index} for index, each in enumerate(listed, 1)],
        }


def read_json(path: Path, what: str) -> Any:
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise SwathError(path, cause, f"Name {what}.")
    try:
        return json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise SwathError(path, f"is not JSON: {first_line(error)}", f"Name {what}.") from error


def read_coco(file: PathLike) -> Dataset:
    path = Path(file)
    where = "it"
    data = read_json(path, "a COCO annotation file")
    fix = "A COCO annotation file has images, categories and annotations with masks."
    if not isinstance(data, dict):
        raise SwathError(path, "is not an annotation file (a list would be results)", fix)
    try:
        images = {each["id"]: _image(path, each) for each in data["images"]}
        categories = {whole(each["id"]): str(each["name"]) for each in data["categories"]}
        if len(images) < len(data["images"]) or len(categories) < len(data["categories"]):
            raise ValueError("two images or two categories share an id")
        annotations = defaultdict(list)
        for index, each in enumerate(data.get("annotations", ()), 1):
            where = f"annotation {index}"
            if each["image_id"] not in images or each["category_id"] not in categories:
                raise ValueError("its image or its category is not listed")
            annotations[each["image_id"]].append(_annotation(each, images[each["image_id"]]))
    except DAMAGE as error:
        raise SwathError(path, damage(where, error), fix) from error
    credit = {key: data[key] for key in ("info", "licenses") if key in data}
    return Dataset(path, tuple(images.values()), categories, annotations, {"info": {}} | credit)


def damage(where: str, error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"{where} lacks {error}"
    return f"{where} is damaged: {first_line(error)}"


def whole(value: Any) -> int:
    if isinstance(value, str) or value != int(value):
        raise ValueError(f"{value!r} is not a whole number")
    return int(value)


def _image(path: Path, data: dict[str, Any]) -> Image:
    key = data["id"] if isinstance(data["id"], str) else whole(data["id"])
    image = Image(key, str(data["file_name"]), whole(data["height"]), whole(data["width"]))
    check_geometry(path, image.height, image.width, 1, 1)
    if image.height * image.width >= 1 << 32:
        raise ValueError("an image has more pixels than COCO's masks can count")
    return image


def checked_box(box: Any) -> list[float]:
    x, y, width, height = values = list(map(float, box))
    if not math.isfinite(x + y + width + height) or min(width, height) < 0:
        raise ValueError(f"its box is {values}")
    return values


def checked_mask(shape: Any, image: Image) -> dict[str, Any]:
    """Convert polygons or runs to packed runs, with the checks that the COCO library lacks."""
    size = [image.height, image.width]
    if isinstance(shape, dict):
        runs = rle.unpack(shape["counts"])
        if list(shape["size"]) != size or (runs < 0).any() or runs.sum() != math.prod(size):
            raise ValueError(f"its mask does not fit an image of {size[0]} x {size[1]}")
        return {"size": size, "counts": rle.pack(runs)}
    rings = [np.array(ring, float).reshape(-1, 2) for ring in shape or ()]
    rings = [ring for ring in rings if len(ring) > 2]
    if not rings:
        raise ValueError("it has no mask")
    if not all((np.abs(ring) <= 4 * max(size)).all() for ring in rings):
        raise ValueError("a polygon lies far outside its image")
    library = require("pycocotools.mask", "detect", "COCO polygons")
    merged = library.merge(library.frPyObjects([ring.ravel().tolist() for ring in rings], *size))
    return {"size": size, "counts": merged["counts"].decode()}


def _annotation(data: dict[str, Any], image: Image) -> Annotation:
    mask = checked_mask(data["segmentation"], image)
    filled: dict[str, Any] = {"area": data.get("area"), "bbox": data.get("bbox")}
    if filled["area"] is None or not filled["bbox"]:
        patch, top, left = patch_of(mask)
        filled["area"] = filled["area"] or int(patch.sum())
        filled["bbox"] = filled["bbox"] or [left, top, *patch.shape[::-1]]
    if not 0 <= float(filled["area"]) < math.inf:
        raise ValueError(f"its area is {filled['area']}")
    return {
        "image_id": image.id,
        "category_id": whole(data["category_id"]),
        "segmentation": mask,
        "bbox": checked_box(filled["bbox"]),
        "area": float(filled["area"]),
        "iscrowd": int(bool(int(data.get("iscrowd") or 0))),
    }


def patch_of(mask: dict[str, Any]) -> tuple[rle.Mask, int, int]:
    """Return a checked mask's smallest patch, and its top and left."""
    return rle.mask_of(rle.unpack(mask["counts"]), *mask["size"])
