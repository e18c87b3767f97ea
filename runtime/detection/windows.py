"""A detector as the pipeline's inference stage: strips in; objects and class rows out."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from ...formats.annotations.instances import DRAWN_SCORE, Instance
from ...formats.errors import SwathError
from ...formats.model.detector import window_overlap
from ...formats.model.folder import Model
from ..backends import Choice
from ..inference.continuous import round_up
from ..inference.segmenter import Classes
from ..inference.tiles import tiles_stepping
from .pieces import Rect, extent, part_of
from .stages import Array
from .stitch import Span, Stitcher, spans, to_image_pixels, window_at
from .workers import WindowWorkers, open_workers

MAX_OBJECT_LINES = 2048
"""An object longer than this many lines may be reported in parts, so that memory is bounded."""


def checked_overlap(tile: int, overlap: int) -> int:
    """Return the windows' overlap, or the default for 0. Raise SwathError if it does not fit."""
    if not 0 <= overlap <= tile // 2:
        cause = f"{overlap} does not fit the model's window of {tile}"
        raise SwathError("--overlap", cause, f"Give 1 to {tile // 2}.")
    return window_overlap(tile, overlap)


def on_data(objects: Iterable[Instance], valid: Array) -> list[Instance]:
    """Cut objects to the pixels with data, and drop those mostly in the mirrored filling."""
    kept = []
    for each in objects:
        left, top, right, bottom = extent(each)
        cut = replace(each, mask=each.mask & valid[top:bottom, left:right])
        if 2 * cut.area >= each.area:
            kept.append(cut)
    return kept


class WindowRows(ABC):
    """A detector fed with strips. Each completes a row of windows, begun in the strip before.

    The rows that it gives are 0 for the background and k + 1 for class k. To keep every core busy,
    `push` leaves the latest row of windows running and returns the rows of the one before.
    """

    def __init__(self, workers: WindowWorkers, backend: str, samples: int, overlap: int) -> None:
        model = workers.staged.model
        self._workers = workers
        self._tile = model.tile
        self._overlap = overlap
        self.backend = backend
        self.precision = workers.staged.trunk.precision
        self.encoding = workers.encoding
        self.strip, self.lookahead = tiles_stepping(model.tile, overlap)
        self._cut_every = round_up(MAX_OBJECT_LINES, self.strip)
        self.context = 2 * self._cut_every + 2 * self.strip
        self._spans = spans(samples, model.tile, overlap)
        self._may_be_one_window = workers.staged.is_exact_on_one_window and samples <= model.tile
        self._valid = np.full((0, samples), False)  # of the lines that the next row shares
        self._begun: deque[tuple[Span, int, list[Future[list[Instance]]]]] = deque()
        self._painted = np.full((model.tile, samples), 0, np.uint8)
        self._values = {key: index for index, key in enumerate(model.categories, 1)}
        self._stitcher = Stitcher()
        self._top = self._held = self._next = 0
        self._complete: list[Instance] = []

    def take_objects(self) -> list[Instance]:
        """Return the objects completed since the last call."""
        objects, self._complete = self._complete, []
        return objects

    def push(self, lines: Array, first: int | None = None, valid: Array | None = None) -> Classes:
        valid = np.full(lines.shape[:2], True) if valid is None else valid
        self._take(lines, self._next if first is None else first, valid)
        return self._collect() if len(self._begun) > 1 else self._painted[:0]

    def catch_up(self) -> Classes | None:
        return self._collect() if self._begun else None

    @abstractmethod
    def _take(self, lines: Array, first: int, valid: Array) -> None:
        """Add at most one row of windows to `_begun`."""

    def _next_row(self, first: int, valid: Array) -> tuple[Span, int, Array]:
        """Return the row a strip completes, the lines that the next shares, and the data mask."""
        held = len(self._valid)
        count = len(valid)
        valid = np.concatenate([self._valid, valid])
        top = first - held
        height = len(valid)
        self._next = first + count
        kept = self._overlap if count == self.strip else 0
        self._valid = valid[height - kept :]
        return (top, top + height, top + held // 2, top + height - kept + kept // 2), kept, valid

    def _collect(self) -> Classes:
        """Return the rows of the oldest strip that was begun."""
        down, kept, found = self._begun.popleft()
        windows = [window_at(down, across) for across in self._spans]
        results = zip(windows, found, strict=True)
        row = [(window, to_image_pixels(each.result(), window)) for window, each in results]
        # Cuts fall on fixed lines, so that a resumed run makes the same ones.
        due = down[1] % self._cut_every < (self.strip if kept else 1)  # an outage moves the grid
        cut = down[1] - self._cut_every if due else None
        if self._may_be_one_window and not kept and down[2] == down[0] and not self._held:
            complete = row[0][1]
        else:
            complete = self._stitcher.add_row(row, cut) + ([] if kept else self._stitcher.finish())
        self._top, self._held = down[0], down[1] - down[0]
        return self._release(complete, self._held - kept)

    def finish(self) -> Classes:
        rows = [self._collect()] if self._begun else []
        rows.append(self._release(self._stitcher.finish(), self._held))
        self._stitcher = Stitcher()
        self._valid = self._valid[:0]
        return np.concatenate(rows)

    def _release(self, complete: list[Instance], count: int) -> Classes:
        """Paint objects and return `count` rows. An unfinished one is painted only on those."""
        self._complete += complete
        drawn = [(each, self._held) for each in complete]
        drawn += [(each, count) for each in self._stitcher.unfinished]
        top, painted = self._top, self._painted
        for each, height in sorted(drawn, key=lambda pair: pair[0].score):
            rect = extent(each).within(Rect(0, top, painted.shape[1], top + height))
            if rect and each.score >= DRAWN_SCORE:
                part = painted[rect.top - top : rect.bottom - top, rect.left : rect.right]
                part[part_of(each, rect)] = self._values[each.category_id]
        rows = painted[:count].copy()
        self._held -= count
        self._top = top + count
        painted[: self._held] = painted[count : count + self._held]
        painted[self._held :] = 0
        return rows

    def close(self) -> None:
        self._workers.close()


class Windows(WindowRows):
    """A detector in tile mode, where each window goes through the whole network."""

    mode = "tiles"

    def __init__(self, workers: WindowWorkers, backend: str, samples: int, overlap: int) -> None:
        super().__init__(workers, backend, samples, overlap)
        shape = len(self._spans), self._tile, min(samples, self._tile), workers.staged.model.bands
        self._windows = [np.full(shape, 0, self.encoding.dtype) for _ in range(2)]
        self._height = 0
        self._first_valid: Array | None = None
        """The data mask of a first strip, while the flight line may yet end within one window."""

    def catch_up(self) -> Classes | None:
        return super().catch_up() if self._first_valid is None else None

    def finish(self) -> Classes:
        self._first_valid = None
        return super().finish()

    def _take(self, lines: Array, first: int, valid: Array) -> None:
        earlier, self._first_valid = self._first_valid, None
        if earlier is not None and len(lines) <= min(self._overlap, self.strip - 1):
            self._begun.pop()[2][0].result()
            lines = np.concatenate([self._windows[0][0, : self._height], lines])
            first, valid = first - len(earlier), np.concatenate([earlier, valid])
            self._valid = self._valid[:0]
        elif self._may_be_one_window and not len(self._valid) and len(lines) == self.strip:
            self._first_valid = valid.copy()
        down, kept, valid = self._next_row(first, valid)
        height = len(valid)
        held = len(valid) - len(lines)
        found = []
        self._windows.reverse()
        for (left, right, *_), ours, above in zip(self._spans, *self._windows, strict=True):
            window = ours[:height, : right - left]
            window[:held] = above[self._height - held : self._height, : right - left]
            window[held:] = lines[:, left:right]
            found.append(self._workers.submit(self._detect, window, valid[:, left:right]))
        self._begun.append((down, kept, found))
        self._height = height

    def _detect(self, window: Array, valid: Array) -> list[Instance]:
        found = self._workers.detect_window(window)
        return found if valid.all() else on_data(found, valid)


def open_windows(
    model: Model, choice: Choice, samples: int, overlap: int, threads: int | None
) -> Windows:
    overlap = checked_overlap(model.tile, overlap)
    across = len(spans(samples, model.tile, overlap))
    workers = open_workers(model, choice, across, threads)
    return Windows(workers, choice.backend, samples, overlap)
