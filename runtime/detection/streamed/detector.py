"""A streamed detector as the pipeline's inference stage, and over a whole image."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing

import numpy as np

from ....formats.annotations.instances import Instance
from ....formats.model.folder import Model
from ...backends import Choice
from ...inference.continuous import round_up
from ...inference.segmenter import Classes, Stepping
from ...inference.tiles import tiles_stepping
from ..pieces import DetectionWindow
from ..stages import Array, window_side
from ..stitch import Span, spans, stitch_image, window_at
from ..windows import WindowRows, checked_overlap, on_data
from .features import FeatureWindow, view_lag
from .heads import StreamedWorkers
from .trunk import geometry_of


def streamed_stepping(model: Model, step: int, overlap: int) -> Stepping:
    """Add the wait for a trunk that takes `step` rows at a time to the stepping of windows."""
    strip, lookahead = tiles_stepping(model.tile, overlap)
    lag = view_lag(geometry_of(model), step, window_side(model) / model.tile)
    return Stepping(strip, lookahead + round_up(lag, strip))


class StreamedDetector(WindowRows):
    """The windows of tile mode, cut from the features rather than from the image.

    A row of them waits a fixed number of strips for the trunk's look-ahead.
    """

    mode = "continuous"

    def __init__(self, workers: StreamedWorkers, backend: str, samples: int, overlap: int) -> None:
        super().__init__(workers, backend, samples, overlap)
        self._heads = workers
        self._features = workers.features
        self._samples = samples
        model = workers.staged.model
        self._scale = window_side(model) / self._tile
        self.lookahead = streamed_stepping(model, self._features.step, overlap).lookahead
        self.context += round_up(self._features.history(self._scale), self.strip)
        self._waiting: deque[tuple[Span, int, Array]] = deque()
        self._wait = 0  # rows of windows; 0 between stretches
        self._features.start(samples, self._scale)  # Loading must not hold up a flight.

    def _take(self, lines: Array, first: int, valid: Array) -> None:
        if not self._wait:
            lag = self._features.lag(self._scale, math.gcd(first, self.strip))
            self._wait = max(1, -(-lag // self.strip))
            self._features.start(self._samples, self._scale, first)
        self._features.add(lines)
        self._waiting.append(self._next_row(first, valid))
        # A short strip is the last, and may not complete the features of any row.
        if len(self._waiting) > self._wait and len(lines) == self.strip:
            self._begin()

    def _begin(self, last: bool = False) -> None:
        down, kept, valid = self._waiting.popleft()
        found = []
        for across in self._spans:
            window = window_at((*down[:3], down[1]) if last else down, across)
            view = self._features.view(window.rect)
            own = valid[:, across[0] : across[1]]
            found.append(self._heads.submit(self._detect, view, window, own))
        self._begun.append((down, kept, found))

    def _detect(self, view: FeatureWindow, window: DetectionWindow, valid: Array) -> list[Instance]:
        found = self._heads.detect_view(view, window)
        return found if valid.all() else on_data(found, valid)

    def finish(self) -> Classes:
        rows = []
        if self._wait:
            self._features.end()
        while self._waiting:
            self._begin(last=len(self._waiting) == 1)
            rows += [self._collect()] if len(self._begun) > 1 else []
        self._wait = 0
        return np.concatenate([*rows, super().finish()])


def open_streamed(
    model: Model, choice: Choice, samples: int, overlap: int, threads: int | None
) -> StreamedDetector:
    overlap = checked_overlap(model.tile, overlap)
    across = len(spans(samples, model.tile, overlap))
    with ExitStack() as opened:
        workers = opened.enter_context(closing(StreamedWorkers(model, choice, across, threads)))
        detector = StreamedDetector(workers, choice.backend, samples, overlap)
        opened.pop_all()
    return detector


def stream_image(workers: StreamedWorkers, image: Array, tile: int, overlap: int) -> list[Instance]:
    """Find the objects in a whole encoded image, of which `tile` pixels fill a window."""
    features = workers.features
    scale = window_side(workers.staged.model) / tile

    def detect(windows: list[DetectionWindow]) -> Iterator[list[Instance]]:
        features.start(image.shape[1], scale)
        fed = 0
        begun = list[Future[list[Instance]]]()
        for bottom, row in itertools.groupby(windows, lambda each: each.rect.bottom):
            wanted = min(bottom + features.lag(scale), len(image))
            if fed < wanted:
                features.add(image[fed:wanted])
                if (fed := wanted) == len(image):
                    features.end()
            earlier = begun
            begun = [workers.submit(workers.detect_view, features.view(w.rect), w) for w in row]
            yield from (each.result() for each in earlier)
        yield from (each.result() for each in begun)

    return stitch_image((image.shape[0], image.shape[1]), tile, overlap, detect)
