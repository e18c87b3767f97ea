"""Turns the detections of overlapping windows into objects, each reported once and whole."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...formats.annotations.instances import Instance
from ...formats.model.detector import grain
from .pieces import (
    PART_SHARE,
    DetectionWindow,
    ObjectPiece,
    Rect,
    links,
    may_match,
    merge,
    repeats,
    shared_pixels,
)

Span = tuple[int, int, int, int]
"""Along one axis: a window's start and end, then its core's."""
Row = Sequence[tuple[DetectionWindow, Sequence[Instance]]]
"""Windows side by side, each with its detections in the whole image's pixels."""


def spans(size: int, tile: int, overlap: int) -> list[Span]:
    """Spread evenly the fewest windows that cover `size` and overlap by at least `overlap`."""
    unit = grain(tile)
    last = max(0, -(-(size - tile) // unit))  # so the last window may be a little short
    steps = -(-last // ((tile - overlap) // unit))
    starts = [k * last // max(steps, 1) * unit for k in range(steps + 1)]
    borders = [0, *((a + tile + b) // 2 for a, b in itertools.pairwise(starts)), size]
    cores = itertools.pairwise(borders)
    return [(a, min(a + tile, size), *core) for a, core in zip(starts, cores, strict=True)]


def window_at(down: Span, across: Span) -> DetectionWindow:
    return DetectionWindow(*(Rect(across[k], down[k], across[k + 1], down[k + 1]) for k in (0, 2)))


def to_image_pixels(objects: Iterable[Instance], window: DetectionWindow) -> list[Instance]:
    """Move objects from a window's own pixels to the image's, dropping those with empty masks.

    A box ends at the window's edge, as its mask does: that is how a cut object is known.
    """
    x, y, right, bottom = map(float, window.rect)

    def shifted(each: Instance) -> Instance:
        a, b, c, d = each.box
        box = max(a + x, x), max(b + y, y), min(c + x, right), min(d + y, bottom)
        return replace(each, box=box, top=each.top + int(y), left=each.left + int(x))

    return [shifted(each) for each in objects if each.area]


class Stitcher:
    """Takes one row of windows after another. It holds only objects that reach the latest row."""

    def __init__(self) -> None:
        self._open: list[list[ObjectPiece]] = []
        self._above: list[list[ObjectPiece]] = []
        self._reported: list[Instance] = []
        self.unfinished: list[Instance] = []
        """What is known so far of the objects that wait for the next row."""

    def add_row(self, row: Row, cut_before: int | None = None) -> list[Instance]:
        """Return the objects now complete. One that began above line `cut_before` ends here."""
        fresh = [[ObjectPiece(each, window) for each in found] for window, found in row]
        groups = {piece: group for group in self._open for piece in group}
        groups |= {piece: [piece] for pieces in fresh for piece in pieces}
        neighbours = *itertools.product(self._above, fresh), *itertools.combinations(fresh, 2)
        for ours, theirs in neighbours:
            for a, b in links(ours, theirs):
                if groups[a] is not groups[b]:
                    joined = groups[a] + groups[b]
                    groups |= dict.fromkeys(joined, joined)
        latest = row[0][0]

        def waits(group: list[ObjectPiece], whole: Instance) -> bool:
            seen = [piece for piece in group if piece.window.rect.top == latest.rect.top]
            if not seen or (cut_before is not None and whole.top < cut_before):
                return False
            below = whole.box[1] + whole.box[3] >= 2 * latest.core.bottom
            return below or any(piece.cut_at(3) for piece in seen)

        objects = self._settle({id(group): group for group in groups.values()}.values(), waits)
        waiting = {piece for group in self._open for piece in group}
        self._above = [[piece for piece in pieces if piece in waiting] for pieces in fresh]
        self._reported = [
            each for each in self._reported + objects if each.box[3] > latest.rect.top
        ]
        return objects

    def finish(self) -> list[Instance]:
        """Return the waiting objects. No row follows, so the last core runs to its edge."""
        if not self._open:
            return []
        top = max(piece.window.rect.top for group in self._open for piece in group)

        def extended(piece: ObjectPiece) -> ObjectPiece:
            rect, core = piece.window.rect, piece.window.core
            window = DetectionWindow(rect, core._replace(bottom=rect.bottom))
            return ObjectPiece(piece.found, window) if rect.top == top else piece

        return self._settle([[*map(extended, group)] for group in self._open], lambda *_: False)

    def _settle(
        self,
        groups: Iterable[list[ObjectPiece]],
        waits: Callable[[list[ObjectPiece], Instance], bool],
    ) -> list[Instance]:
        merged = sorted(((merge(group), group) for group in groups), key=lambda m: -m[0].score)
        self._open = []
        self.unfinished = []
        complete = list[Instance]()
        wholes = [whole for whole, _ in merged]
        kept = np.full(len(merged), False)
        rivals, earlier = may_match(wholes, wholes), may_match(wholes, self._reported)
        for index, (whole, group) in enumerate(merged):
            if waits(group, whole):
                self._open.append(group)
                self.unfinished.append(whole)
                kept[index] = True
            # Outside its windows' cores, it is what a better-placed window did not see.
            elif any(piece.is_central or piece.window.owns(whole) for piece in group):
                better = (wholes[k] for k in (rivals[index] & kept).nonzero()[0])
                old = (self._reported[k] for k in earlier[index].nonzero()[0])
                if not any(repeats(whole, other) for other in better) and not _is_old(whole, old):
                    complete.append(whole)
                    kept[index] = True
        return sorted(complete, key=lambda each: (each.box[3], each.box[0]))


def _is_old(found: Instance, reported: Iterable[Instance]) -> bool:
    """Tell if an object went out earlier. A doubtful fragment of it must not hide it."""
    return any(
        repeats(found, old)
        and (old.score >= found.score or shared_pixels(found, old) >= PART_SHARE / 2 * found.area)
        for old in reported
    )


def stitch_image(
    size: tuple[int, int],
    tile: int,
    overlap: int,
    detect: Callable[[list[DetectionWindow]], Iterable[Sequence[Instance]]],
) -> list[Instance]:
    """Return a whole image's objects. `detect` gives each window's, in the window's own pixels."""
    downs, acrosses = (spans(side, tile, overlap) for side in size)
    found = iter(detect([window_at(down, across) for down in downs for across in acrosses]))
    stitcher = Stitcher()
    objects = []
    for down in downs:
        windows = [window_at(down, across) for across in acrosses]
        row = [(each, to_image_pixels(next(found), each)) for each in windows]
        objects += stitcher.add_row(row)
    return objects + stitcher.finish()
