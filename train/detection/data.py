"""Annotated images or cubes: reading them, splitting them, and drawing training crops."""

import hashlib
import json
import math
from collections import Counter, OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...formats.annotations.coco import Dataset, Image, ImageId, patch_of
from ...formats.cubes.opening import converted, open_cube, open_input
from ...formats.errors import SwathError
from ...formats.model.detector import Rules
from ...formats.new_file import new_file
from ...formats.normalisation import Normalisation
from ..data.scene import TrainingScene, read_scene, standardisation

CACHE_BYTES = 4 << 30
_STATISTICS_IMAGES, _STATISTICS_PIXELS = 64, 16384
_ON_TARGET, _ON_OTHER = 0.72, 0.14  # shares of crops; the rest lie anywhere
_TURNED = 0.6  # share of crops at any heading, rather than a multiple of a right angle
_STRETCH, _GAIN, _SHIFT = 0.25, 0.25, 0.25
_MIN_VISIBLE = 0.25


class Scenes:
    """The data set's images, read when first needed and kept while memory allows."""

    def __init__(self, dataset: Dataset, data: Path) -> None:
        if not data.is_dir() and len(dataset.images) > 1:
            cause = f"is not a folder, but {dataset.path} lists {len(dataset.images)} images"
            raise SwathError(data, cause, "Name the folder that holds them.")
        self.files = {
            image.id: dataset.file_of(image, data) if data.is_dir() else data
            for image in dataset.images
        }
        self._held: OrderedDict[ImageId, TrainingScene] = OrderedDict()
        self._bytes = 0
        with converted(open_cube(self.files[dataset.images[0].id])) as cube:
            self.bands, self.wavelengths_nm = cube.bands, cube.wavelengths_nm

    def __getitem__(self, image: Image) -> TrainingScene:
        if image.id not in self._held:
            with open_input(self.files[image.id]) as cube:
                has = cube.lines, cube.samples, cube.bands
                needs = image.height, image.width, self.bands
                if has != needs:
                    cause = f"has {has} lines, samples and bands, where {needs} are expected"
                    fix = "Give images of the annotated sizes, all with the same bands."
                    raise SwathError(cube.path, cause, fix)
                self._held[image.id] = read_scene(cube)
            self._bytes += self._held[image.id].values.nbytes
        self._held.move_to_end(image.id)
        while self._bytes > CACHE_BYTES and len(self._held) > 1:
            self._bytes -= self._held.popitem(last=False)[1].values.nbytes
        return self._held[image.id]

    def standardisation(self, images: Sequence[Image]) -> Normalisation:
        return standardisation(self.sample(images))

    def sample(self, images: Sequence[Image]) -> TrainingScene:
        """Return pixels from all over some of the images, as a scene of one line."""
        spectra = []
        for image in images[:: -(-len(images) // _STATISTICS_IMAGES)]:
            scene = self[image]
            step = max(1, math.isqrt(scene.valid.size // _STATISTICS_PIXELS))
            spectra.append(scene.values[::step, ::step][scene.valid[::step, ::step]])
        values = np.concatenate(spectra)[None]
        return TrainingScene(values, np.full(values.shape[:2], True), scene.ignore_value)


def labels_digest(dataset: Dataset) -> str:
    """Return a checksum, by which a later run knows that its annotations are the same."""
    return hashlib.sha256(json.dumps(dataset.to_json()).encode()).hexdigest()


def write_json(path: Path, content: Any) -> None:
    with new_file(path) as file:
        file.write(json.dumps(content).encode())


def split(
    dataset: Dataset, fraction: float, seed: int, together: Sequence[list[ImageId]] = ()
) -> tuple[Dataset, Dataset]:
    """Split whole images into training and held-out sets, grouped by their commonest category.

    `together` lists every image, in sets that must stay on one side.
    """
    groups: dict[int | None, list[list[ImageId]]] = {}
    for ids in together or [[image.id] for image in dataset.images]:
        kinds = Counter(each["category_id"] for key in ids for each in dataset.annotations[key])
        groups.setdefault(kinds.most_common(1)[0][0] if kinds else None, []).append(ids)
    random = np.random.default_rng(seed)
    held_out = set[ImageId]()
    for sets in groups.values():
        kept = 0
        wanted = math.floor(fraction * sum(map(len, sets)) + 0.5 - 1e-9)
        for ids in (sets[index] for index in random.permutation(len(sets))):
            if not kept or kept + len(ids) / 2 <= wanted:
                kept += len(ids)
            else:
                held_out.update(ids)
    rest = {image.id for image in dataset.images} - held_out
    return dataset.of_images(rest), dataset.of_images(held_out)


@dataclass(frozen=True)
class Truth:
    """What a crop holds."""

    boxes: Tensor
    labels: Tensor
    masks: Tensor
    """`[n, side, side]`, from 0 to 1."""
    ignored: Tensor
    """Boxes of crowds, and of objects of which too little is in the crop."""

    def to(self, device: torch.device) -> "Truth":
        return Truth(*(values.to(device) for values in vars(self).values()))


class Crops:
    """Turned, scaled and relit crops, most around an object. Classes come up equally often."""

    def __init__(
        self,
        dataset: Dataset,
        scenes: Scenes,
        categories: Sequence[int],
        normalisation: Normalisation,
        side: int,
        zoom: float | Rules,
        scales: Sequence[float] = (),
    ) -> None:
        """Index the objects. Rules as `zoom` give each image its own; `scales` multiply it."""
        self._dataset, self._scenes, self._normalisation = dataset, scenes, normalisation
        self._side, self._zoom, self._scales = side, zoom, scales
        self._labels = {key: label for label, key in enumerate(categories)}
        places: dict[int | None, list[tuple[Image, list[float]]]] = {}
        for image in dataset.images:
            for each in dataset.annotations[image.id]:
                if not each["iscrowd"]:
                    label = self._labels.get(each["category_id"])
                    places.setdefault(label, []).append((image, each["bbox"]))
        # Objects of categories left out are the likeliest false alarms, so they are shown too.
        self._others = places.pop(None, [])
        self._targets = list(places.values())
        self.objects = sum(map(len, self._targets))

    def draw(self, random: np.random.Generator) -> tuple[Tensor, Truth]:
        """Draw a normalised image `[bands, side, side]` and its truth."""
        image, centre, matrix = self._place(random)
        reach = np.abs(matrix).sum(1) / 2 * self._side
        size = np.array([image.width, image.height])
        low = np.clip(np.floor(centre - reach) - 1, 0, size - 1).astype(int)
        high = np.clip(np.ceil(centre + reach) + 1, low + 1, size).astype(int)
        region, scene = np.s_[low[1] : high[1], low[0] : high[0]], self._scenes[image]
        # Band by band in memory, since NumPy is slow along an axis of a few bands.
        planar = np.ascontiguousarray(scene.values[region].transpose(2, 0, 1)).transpose(1, 2, 0)
        part = TrainingScene(planar, scene.valid[region], scene.ignore_value)
        pixels = torch.from_numpy(part.normalised(..., self._normalisation))
        gain = np.exp(random.uniform(-_GAIN, _GAIN) + random.normal(0, _GAIN / 8, pixels.shape[2]))
        # A level is added in units of the input's own spread, which differs between normalisations.
        shift = random.uniform(-_SHIFT, _SHIFT) * (0.2 if self._normalisation.scale else 2)
        pixels = (
            pixels.permute(2, 0, 1).contiguous() * torch.tensor(gain).float()[:, None, None] + shift
        )
        if not scene.valid[region].all():
            pixels *= torch.from_numpy(scene.valid[region])
        steps = torch.arange(self._side) + 0.5 - self._side / 2
        across, down = torch.tensor(matrix.T).float()
        places = steps[:, None, None] * down + (
            steps[:, None] * across + torch.tensor(centre).float()
        )
        return _sampled(pixels, places, low), self._truth(image, places, centre, matrix)

    def _place(self, random: np.random.Generator) -> tuple[Image, Any, Any]:
        """Draw an image, the crop's centre, and the matrix from the crop's axes to the image's."""
        quarters = random.uniform(0, 4) if random.random() < _TURNED else random.integers(4)
        cos, sin = math.cos(quarters * math.pi / 2), math.sin(quarters * math.pi / 2)
        if self._scales:
            stretch = 1 / float(random.choice(self._scales))
        else:
            stretch = math.exp(random.uniform(-_STRETCH, _STRETCH))
        turn = np.array([[cos, -sin], [sin, cos]]) * [random.choice([-1, 1]), 1]
        choice = random.random()
        among = self._targets[random.integers(len(self._targets))]
        among = self._others if self._others and choice >= _ON_TARGET else among
        if choice < _ON_TARGET + _ON_OTHER:
            image, (x, y, width, height) = among[random.integers(len(among))]
            step = stretch / self._zoom_of(image)
            slack = max(self._side * step, width, height) * 0.4
            middle = np.array([x + width / 2, y + height / 2])
            return image, random.uniform(-slack, slack, 2) + middle, turn * step
        image = self._dataset.images[random.integers(len(self._dataset.images))]
        size = np.array([image.width, image.height])
        step = stretch / self._zoom_of(image)
        margin = np.minimum(self._side * step / 3, size / 2)
        return image, random.uniform(margin, size - margin), turn * step

    def _zoom_of(self, image: Image) -> float:
        if not isinstance(self._zoom, Rules):
            return self._zoom
        return max(self._zoom.resized(image.height, image.width)) / max(image.height, image.width)

    def _truth(self, image: Image, places: Tensor, centre: Any, matrix: Any) -> Truth:
        side = self._side
        inverse = np.linalg.inv(matrix)
        boxes, labels, masks, ignored = [], [], [], []
        for each in self._dataset.annotations[image.id]:
            if each["category_id"] not in self._labels:
                continue
            corner, sides = np.reshape(each["bbox"], (2, 2))
            middle = inverse @ (corner + sides / 2 - centre) + side / 2
            reach = np.abs(inverse) @ (sides / 2 + 2)
            (x1, y1), (x2, y2) = np.clip([middle - reach, middle + reach + 1], 0, side).astype(int)
            if x1 == x2 or y1 == y2:
                continue
            patch, top, left = _patch(each["segmentation"]["counts"], image.height, image.width)
            if not patch.size:
                continue
            part = _sampled(
                torch.from_numpy(patch.astype("f4"))[None], places[y1:y2, x1:x2], (left, top)
            )[0]
            rows, columns = (np.flatnonzero((part.numpy() >= 0.5).any(axis)) for axis in (1, 0))
            if len(rows) == 0:
                continue
            box = [x1 + columns[0], y1 + rows[0], x1 + columns[-1] + 1, y1 + rows[-1] + 1]
            visible = float(part.sum()) * abs(np.linalg.det(matrix)) / patch.sum()
            large = min(box[2] - box[0], box[3] - box[1]) >= side * _MIN_VISIBLE
            if each["iscrowd"] or not (visible >= _MIN_VISIBLE or large):
                ignored.append(box)
                continue
            boxes.append(box)
            labels.append(self._labels[each["category_id"]])
            masks.append(functional.pad(part, [x1, side - x2, y1, side - y2]))
        return Truth(
            torch.tensor(np.reshape(boxes, (-1, 4))).float(),
            torch.tensor(labels, dtype=torch.long),
            torch.stack(masks) if masks else torch.zeros(0, side, side),
            torch.tensor(np.reshape(ignored, (-1, 4))).float(),
        )


@lru_cache(2048)
def _patch(counts: str, lines: int, samples: int) -> tuple[Any, int, int]:
    return patch_of({"counts": counts, "size": [lines, samples]})


def _sampled(planes: Tensor, places: Tensor, corner: Any) -> Tensor:
    """Read `planes`, whose top left is at `corner`, at `places` `[H, W, 2]`; 0 outside them."""
    size = places.new_tensor(planes.shape[:0:-1])
    grid = (places - places.new_tensor([*map(float, corner)])) * (2 / size) - 1
    return functional.grid_sample(planes[None], grid[None], align_corners=False)[0]
