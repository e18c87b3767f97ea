"""What one window saw of an object, which pieces belong together, and the object they make."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...formats.annotations.instances import Instance
from ...formats.annotations.rle import Mask

SAME_IOU = 0.5
PART_SHARE = 0.6
"""With this much of it inside another mask, a mask is a part of that one."""


class Rect(NamedTuple):
    left: int
    top: int
    right: int
    bottom: int

    def within(self, other: "Rect") -> "Rect | None":
        left, top = max(self.left, other.left), max(self.top, other.top)
        right, bottom = min(self.right, other.right), min(self.bottom, other.bottom)
        return Rect(left, top, right, bottom) if left < right and top < bottom else None


def extent(found: Instance) -> Rect:
    lines, samples = found.mask.shape
    return Rect(found.left, found.top, found.left + samples, found.top + lines)


def part_of(found: Instance, rect: Rect) -> Mask:
    """Return the part of an object's mask in `rect`, which must lie within its extent."""
    rows = slice(rect.top - found.top, rect.bottom - found.top)
    return found.mask[rows, rect.left - found.left : rect.right - found.left]


def shared_pixels(a: Instance, b: Instance) -> int:
    if a.top >= b.top + len(b.mask) or b.top >= a.top + len(a.mask):  # most pairs, at little cost
        return 0
    if a.left >= b.left + b.mask.shape[1] or b.left >= a.left + a.mask.shape[1]:
        return 0
    both = extent(a).within(extent(b))
    return int(np.count_nonzero(part_of(a, both) & part_of(b, both))) if both else 0


def may_match(
    ours: Sequence[Instance],
    theirs: Sequence[Instance],
    areas: tuple[Sequence[int], Sequence[int]] | None = None,
) -> Mask:
    """Tell for each pair if their extents share enough for one to be all or part of the other.

    This rules out most pairs at once. `areas` stand for the masks' own.
    """
    a, b = (np.reshape([extent(each) for each in side], (-1, 4)) for side in (ours, theirs))
    width, height = (
        np.minimum.outer(a[:, k + 2], b[:, k + 2]) - np.maximum.outer(a[:, k], b[:, k])
        for k in (0, 1)
    )
    smaller = np.minimum.outer(*areas or ([x.area for x in side] for side in (ours, theirs)))
    possible: Mask = (width > 0) & (height > 0) & (width * height >= PART_SHARE * smaller)
    return possible


@dataclass(frozen=True)
class DetectionWindow:
    rect: Rect
    core: Rect
    """Where no other window sees farther around. The cores tile the image."""

    def owns(self, found: Instance) -> bool:
        x, y = (found.box[0] + found.box[2]) / 2, (found.box[1] + found.box[3]) / 2
        return self.core.left <= x < self.core.right and self.core.top <= y < self.core.bottom


@dataclass(frozen=True, eq=False)
class ObjectPiece:
    found: Instance
    window: DetectionWindow

    def cut_at(self, side: int) -> bool:
        """Tell if the object may go on past a side, in `Rect`'s order, that has a neighbour."""
        edge = self.window.rect[side]
        half_overlap = self.window.rect[side] - self.window.core[side]
        return abs(edge - self.found.box[side]) < abs(half_overlap) / 4

    @property
    def is_cut(self) -> bool:
        return any(map(self.cut_at, range(4)))

    @property
    def is_central(self) -> bool:
        """Whether it is centred in the core. If not, another window sees more around it."""
        return self.window.owns(self.found)


def links(
    ours: Sequence[ObjectPiece], theirs: Sequence[ObjectPiece]
) -> Iterator[tuple[ObjectPiece, ObjectPiece]]:
    """Yield pairs from two windows that are one object, judged only where both windows see."""
    common = ours[0].window.rect.within(theirs[0].window.rect) if ours and theirs else None
    if common is None:
        return
    near, far = (
        {
            piece: int(np.count_nonzero(part_of(piece.found, rect)))
            for piece in pieces
            if (rect := extent(piece.found).within(common))
        }
        for pieces in (ours, theirs)
    )
    pairs = []
    ours = [*near]
    theirs = [*far]
    areas = ([*near.values()], [*far.values()])
    possible = may_match([a.found for a in ours], [b.found for b in theirs], areas)
    for a, b in ((ours[i], theirs[j]) for i, j in np.argwhere(possible).tolist()):
        if shared := shared_pixels(a.found, b.found):
            iou = shared / (near[a] + far[b] - shared)
            rank = a.found.category_id == b.found.category_id, iou * a.found.score * b.found.score
            pairs.append((rank, iou, shared, a, b))
    pairs.sort(key=lambda pair: pair[0], reverse=True)
    # One to one first, so that a blur over two neighbours cannot join them.
    linked: set[ObjectPiece] = set()
    for _, iou, _, a, b in pairs:
        if iou >= SAME_IOU and not linked & {a, b}:
            linked |= {a, b}
            yield a, b
    # A window's edge can cut one object into several pieces.
    for _, _, shared, a, b in pairs:
        for piece, area in (a, near[a]), (b, far[b]):
            if piece not in linked and piece.is_cut and shared >= PART_SHARE * area:
                linked.add(piece)
                yield a, b


def merge(pieces: Sequence[ObjectPiece]) -> Instance:
    """Return the best view of the whole object if a window had one, or else the pieces joined."""
    # Networks see things along a window's edge that are not there, and are often sure of them.
    pieces = [piece for piece in pieces if piece.is_central] or pieces
    if len(pieces) == 1:
        return pieces[0].found
    best = max(piece.found.score for piece in pieces)
    sure = [piece for piece in pieces if piece.found.score >= best / 2]
    for piece in sorted(pieces, key=lambda p: -p.found.score):
        covered = (shared_pixels(piece.found, p.found) >= PART_SHARE * p.found.area for p in sure)
        if not piece.is_cut and piece.found.score >= best / 4 and all(covered):
            return piece.found
    votes: Counter[int] = Counter()
    for piece in pieces:
        votes[piece.found.category_id] += round(100 * piece.found.score * piece.found.area)
    winner = votes.most_common(1)[0][0]
    parts = [p.found for p in pieces if p.found.score >= best / 4 or p.found.category_id == winner]
    rects, boxes = np.array([extent(part) for part in parts]), np.array([p.box for p in parts])
    (left, top), (right, bottom) = rects[:, :2].min(0).tolist(), rects[:, 2:].max(0).tolist()
    mask = np.zeros((bottom - top, right - left), bool)
    for part, (x1, y1, x2, y2) in zip(parts, rects, strict=True):
        mask[y1 - top : y2 - top, x1 - left : x2 - left] |= part.mask
    score = np.average([part.score for part in parts], weights=[part.area for part in parts])
    box = (*boxes[:, :2].min(0).tolist(), *boxes[:, 2:].max(0).tolist())
    named = next(part for part in parts if part.category_id == winner)
    return replace(named, score=float(score), box=box, mask=mask, top=top, left=left)


def repeats(found: Instance, other: Instance) -> bool:
    """Tell whether reporting both would report something twice."""
    if not (shared := shared_pixels(found, other)):
        return False
    areas = found.area, other.area
    if found.category_id == other.category_id and shared >= PART_SHARE * min(areas):
        return True
    return shared >= SAME_IOU * (sum(areas) - shared)
