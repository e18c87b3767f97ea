"""Follows a RUN's results, and reports its objects and chosen patches as they pass."""

from __future__ import annotations

import itertools
import logging
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...formats.annotations.instances import DRAWN_SCORE, InstanceReader, has_instances
from ...formats.cubes.growing_image import committed_lines, read_lines
from ...formats.errors import SwathError
from ...formats.run.finds import FINDS, Find, last_find
from ...formats.run.folder import CLASSES
from ...formats.run.layers import CONFIDENCE
from ...formats.run.scene import Scene
from ...formats.run.tail import append
from ...formats.run.track import Mount
from .patches import ClassPatch, Patches
from .placing import Run, Shapes, place_finds
from .poses import Poses

log = logging.getLogger(__name__)

WAIT_SECONDS = 1.2  # for the position that follows a find's last line: a GPS may give one a second
BACKLOG_WAIT_SECONDS = 5.0  # for a track that lags, or the lines that tell a backlog's times
MIN_PIXELS = 9
MAX_WAITING = 2048  # finds, beyond which the search pauses
_PIECE_PIXELS = 1 << 16
_STEP_PIECES = 16  # so that the track is written while the search catches up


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
    """A find that has yet to be placed."""

    name: str
    confidence: float | None
    runs: Sequence[Run]
    found_at: float
    """On the monotonic clock."""


class Finder:
    """The search of one RUN.

    The same results always give the same finds in the same order. So a new search passes over as
    many as finds.jsonl already holds, and goes on from there.
    """

    def __init__(
        self, folder: Path, scene: Scene, names: Sequence[str], min_pixels: int | None
    ) -> None:
        self._folder = folder
        self._scene = scene
        self._min_pixels = min_pixels
        # A run whose MODEL did not load has no classes, and has said why.
        self._values = class_values(scene.classes, names) if scene.classes else []
        self._patches = Patches(self._values)
        self._poses = Poses(folder)
        self._objects: InstanceReader | None = None
        self._waiting: deque[FindShape] = deque()
        self._line = 0
        self._known_until = self._grew_at = 0.0
        self.newest = last_find(folder)
        self._to_pass = self.newest.id if self.newest else 0

    def step(self, mount: Mount | None, last: bool = False) -> bool:
        """Report the finds that are ready, and return whether there is more to do at once.

        Without a `mount` there is no position to wait for. `last` says that the run has ended.
        """
        end = committed_lines(self._folder / CLASSES, self._scene.samples)
        self._poses.update(last)  # after that count, so that it knows every outage in those lines
        behind = False
        if len(self._waiting) >= MAX_WAITING:
            behind = True
        elif end >= 2 or last:  # an empty image shows one blank line
            has_objects = has_instances(self._folder)
            behind = self._search_objects() if has_objects else self._search_patches(end, last)
        self._report(mount, last)
        return bool(self._waiting or behind) if last else behind and not self._waiting

    def _search_patches(self, end: int, last: bool) -> bool:
        if not self._values:
            return False
        samples = self._scene.samples
        for _ in range(_STEP_PIECES):
            if self._line in self._poses.cuts or (last and self._line >= end):
                self._add(self._patch_shapes(self._patches.finish()))
            if self._line >= end or len(self._waiting) >= MAX_WAITING:
                return self._line < end
            stop = min(self._line + _PIECE_PIXELS // samples + 1, end)
            stop = min((cut for cut in self._poses.cuts if self._line < cut < stop), default=stop)
            rows, confidence = (
                read_lines(self._folder / name, range(self._line, stop), samples)
                for name in (CLASSES, CONFIDENCE.file)
            )
            self._add(self._patch_shapes(self._patches.add(self._line, rows, confidence)))
            self._line = stop
        return True

    def _patch_shapes(self, patches: Iterable[ClassPatch]) -> Iterator[FindShape]:
        for patch in patches:
            pixels = sum(stop - start for _, start, stop in patch.runs)
            if pixels >= (self._min_pixels or MIN_PIXELS):
                name = self._scene.classes[patch.value - 1]
                confidence = patch.confidence / pixels / 255
                yield FindShape(name, confidence or None, patch.runs, time.monotonic())

    def _search_objects(self) -> bool:
        self._objects = self._objects or InstanceReader(self._folder)
        names = [self._scene.classes[value - 1] for value in self._values]
        objects = list(itertools.islice(self._objects.read(), MAX_WAITING))
        for each in objects:
            is_large = each.area >= (self._min_pixels or 1)
            if each.score >= DRAWN_SCORE and is_large and (not names or each.name in names):
                lines, edges = np.nonzero(np.diff(each.mask, axis=1, prepend=False, append=False))
                runs = np.c_[lines[::2] + each.top, edges.reshape(-1, 2) + each.left].tolist()
                self._add([FindShape(each.name, each.score, runs, time.monotonic())])
        return len(objects) == MAX_WAITING

    def _add(self, shapes: Iterable[FindShape]) -> None:
        for shape in shapes:
            if self._to_pass:
                self._to_pass -= 1
            else:
                self._waiting.append(shape)

    def _report(self, mount: Mount | None, last: bool) -> None:
        ready = list(self._waiting)
        if ready and mount and not last:
            ready = ready[: self._count_ready(ready, mount)]
        if not ready:
            return
        finds = self._finds(ready, mount)
        if mount and not self._poses.is_settled():
            return
        append(self._folder / FINDS, b"".join(find.to_line() for find in finds))
        self.newest = finds[-1]
        for find in finds:
            self._waiting.popleft()
            log.info("%s", find)

    def _count_ready(self, waiting: Sequence[FindShape], mount: Mount) -> int:
        """Count the first finds that have their position, or have waited long enough for it."""
        shapes = Shapes([each.runs for each in waiting])
        ends = self._poses.times(shapes.extremes(shapes.lines)[1] + 0.499) + mount.time_offset
        if self._poses.known_until != self._known_until:
            self._known_until, self._grew_at = self._poses.known_until, time.monotonic()
        waited = time.monotonic() - np.array([each.found_at for each in waiting])
        # A track that is behind but still growing will reach them.
        is_coming = np.isnan(ends) | (time.monotonic() - self._grew_at < WAIT_SECONDS)
        limits = np.where(is_coming, BACKLOG_WAIT_SECONDS, WAIT_SECONDS)
        ready = (ends <= self._poses.known_until) | (waited >= limits)
        return int(np.argmin(np.r_[ready, False]))

    def _finds(self, ready: Sequence[FindShape], mount: Mount | None) -> list[Find]:
        shapes = Shapes([each.runs for each in ready])
        places = place_finds(shapes, self._poses, mount, self._scene.samples)
        centres = np.transpose([shapes.mean(shapes.lines), shapes.mean(shapes.middles)]).tolist()
        sizes = np.transpose([*shapes.extremes(shapes.lines), shapes.total(shapes.pixels)])
        parts = zip(ready, places, centres, sizes.astype(int).tolist(), strict=True)
        first_id = self.newest.id + 1 if self.newest else 1
        return [
            Find(
                id=number,
                name=shape.name,
                line=round(line, 1),
                sample=round(sample, 1),
                first_line=first_line,
                last_line=last_line,
                pixels=pixels,
                confidence=shape.confidence and round(shape.confidence, 3),
                **vars(place),
            )
            for number, (
                shape,
                place,
                (line, sample),
                (first_line, last_line, pixels),
            ) in enumerate(parts, first_id)
        ]
