"""Follows a RUN's results, and reports its objects and chosen patches as they pass."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.annotations.instances import DRAWN_SCORE, InstanceReader, has_instances
from ...formats.cubes.growing_image import committed_lines, read_lines
from ...formats.errors import SwathError
from ...formats.run.finds import FINDS, Find
from ...formats.run.folder import CLASSES, CONFIDENCE
from ...formats.run.scene import Scene
from ...formats.run.tail import append
from ...formats.run.track import Mount
from ...formats.text.values import Values
from ..geometry.level import locate, metres_per_degree
from ..geometry.rays import optics_for
from .patches import ClassPatch, Patches
from .poses import Poses

log = logging.getLogger(__name__)

WAIT_SECONDS = 1.2  # for the position that follows a find's last line: a GPS may give one a second
MIN_PIXELS = 9
_PIECE = 256  # lines


def class_values(classes: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the class map's values for `names`. Case matters only if it tells classes apart."""
    values = []
    for name in names:
        found = [k for k, each in enumerate(classes, 1) if each == name]
        found = found or [k for k, each in enumerate(classes, 1) if each.lower() == name.lower()]
        if not found:
            fix = f"Choose from {', '.join(classes)}."
            raise SwathError("--find", f"{name!r} is no class", fix)
        values += found
    return values


@dataclass(frozen=True)
class FindShape:
    """A find, line by line."""

    name: str
    confidence: float | None
    lines: Values
    middles: Values
    pixels: Values


class Finder:
    def __init__(
        self, folder: Path, scene: Scene, names: Sequence[str], min_pixels: int | None
    ) -> None:
        self._folder, self._scene, self._min_pixels = folder, scene, min_pixels
        self._values = class_values(scene.classes, names)
        self._patches = Patches(self._values)
        self._poses = Poses(folder)
        self._objects: InstanceReader | None = None
        self._waiting: deque[tuple[float, FindShape]] = deque()
        self._line = self._count = 0

    def step(self, mount: Mount | None, last: bool = False) -> None:
        """Report the finds that are ready. Without a `mount` there is no position to wait for."""
        now = time.monotonic()
        self._waiting.extend((now + WAIT_SECONDS, shape) for shape in self._shapes(last))
        self._poses.update()
        while self._waiting:
            deadline, shape = self._waiting[0]
            if mount and not last and now < deadline:
                end = self._poses.times(shape.lines[-1:] + 0.5)[0] + mount.time_offset
                if not end <= self._poses.known_until:
                    return
            find = self._find(shape, mount)
            append(self._folder / FINDS, find.to_line())
            self._count = find.id
            self._waiting.popleft()
            log.info("%s", find)

    def _shapes(self, last: bool) -> Iterator[FindShape]:
        samples = self._scene.samples
        end = committed_lines(self._folder / CLASSES, samples)
        if end < 2 and not last:  # an empty image shows one blank line
            return
        if has_instances(self._folder):
            yield from self._new_objects()
        elif self._values:
            for first in range(self._line, end, _PIECE):
                lines = range(first, min(first + _PIECE, end))
                rows, confidence = (
                    read_lines(self._folder / name, lines, samples)
                    for name in (CLASSES, CONFIDENCE)
                )
                yield from filter(
                    None, map(self._shape, self._patches.add(first, rows, confidence))
                )
                self._line = lines.stop
            yield from filter(None, map(self._shape, self._patches.finish() if last else ()))

    def _new_objects(self) -> Iterator[FindShape]:
        self._objects = self._objects or InstanceReader(self._folder)
        names = [self._scene.classes[value - 1] for value in self._values]
        for each in self._objects.read():
            is_large = each.area >= (self._min_pixels or 1)
            if each.score >= DRAWN_SCORE and is_large and (not names or each.name in names):
                lines, samples = np.nonzero(each.mask)
                yield _by_line(each.name, each.score, lines + each.top, samples + each.left, 1)

    def _shape(self, patch: ClassPatch) -> FindShape | None:
        lines, starts, stops = np.array(patch.runs).T
        if (pixels := int((stops - starts).sum())) < (self._min_pixels or MIN_PIXELS):
            return None
        name = self._scene.classes[patch.value - 1]
        confidence = patch.confidence / pixels / 255
        return _by_line(name, confidence or None, lines, (starts + stops - 1) / 2, stops - starts)

    def _find(self, shape: FindShape, mount: Mount | None) -> Find:
        centre = (float(np.average(v, weights=shape.pixels)) for v in (shape.lines, shape.middles))
        line, sample = (round(each, 1) for each in centre)
        lat, lon, area = (mount and self._place(shape, mount)) or (None, None, None)
        return Find(
            id=self._count + 1,
            name=shape.name,
            line=line,
            sample=sample,
            first_line=int(shape.lines[0]),
            last_line=int(shape.lines[-1]),
            pixels=int(shape.pixels.sum()),
            confidence=shape.confidence and round(shape.confidence, 3),
            lat=lat,
            lon=lon,
            area_m2=area,
        )

    def _place(self, shape: FindShape, mount: Mount) -> tuple[float, float, float] | None:
        """Return lat, lon and area.

        Each line has its own pose, so roll does not move the centre.
        """
        if mount.fov is None or mount.ground_height is None or self._scene.samples < 2:
            return None
        camera = optics_for(mount, self._scene.samples)
        # The middles of a pixel's back, front, left and right edges.
        lines = np.add.outer([-0.5, 0.5, 0, 0], shape.lines).ravel()
        samples = np.add.outer([0, 0, -0.5, 0.5], shape.middles).ravel()
        poses = self._poses.at(self._poses.times(lines) + mount.time_offset)
        lat, lon = (v.reshape(4, -1) for v in locate(camera, poses, samples, mount.ground_height))
        known = ~np.isnan(lat + lon).any(axis=0)
        total = shape.pixels.sum()
        lat, lon, pixels = lat[:, known], lon[:, known], shape.pixels[known]
        if pixels.sum() < 0.9 * total:  # the centre of a part is not that of the whole
            return None
        east = (lon - lon[0, 0] + 180) % 360 - 180
        cells = (lat[1] - lat[0]) * (east[3] - east[2]) - (east[1] - east[0]) * (lat[3] - lat[2])
        north_at, east_at, cell = (
            float(np.average(v, weights=pixels)) for v in (lat.mean(0), east.mean(0), cells)
        )
        area = abs(cell) * total * np.prod(metres_per_degree(north_at, mount.ground_height))
        east_at = (float(lon[0, 0]) + east_at + 180) % 360 - 180
        return round(north_at, 8), round(east_at, 8), float(f"{area:.4g}")


def _by_line(
    name: str, confidence: float | None, lines: NDArray[Any], middles: NDArray[Any], pixels: Any
) -> FindShape:
    numbers, which = np.unique(lines, return_inverse=True)
    weights = np.broadcast_to(pixels, lines.shape)
    counts = np.bincount(which, weights).astype(float)
    middles = np.bincount(which, weights * middles) / counts
    return FindShape(name, confidence, numbers.astype(float), middles, counts)
