"""How far two forms of a detector find the same objects."""

from collections.abc import Sequence

from ...formats.annotations.instances import Instance
from ...runtime.detection.pieces import shared_pixels

SURE = 0.5
SAME_MASK_IOU = 0.7
Images = Sequence[Sequence[Instance]]


def mask_iou(a: Instance, b: Instance) -> float:
    shared = shared_pixels(a, b)
    return shared / (a.area + b.area - shared) if a.area or b.area else 1.0


def sure_score(images: Images) -> float:
    """Return the score from which an object counts as confident: less where the best are low."""
    return min(SURE, max((each.score for image in images for each in image), default=0) * 0.75)


def has_partner(found: Instance, others: Sequence[Instance]) -> bool:
    """Tell whether one of `others` has its class, nearly its mask, and at least half its score."""
    return any(
        other.category_id == found.category_id
        and 2 * other.score >= found.score
        and mask_iou(found, other) >= SAME_MASK_IOU
        for other in others
    )


def agreement(ours: Images, theirs: Images, sure: float | None = None) -> tuple[float, int]:
    """Return the share of either side's confident objects that the other has, and their number."""
    sure = sure_score(theirs) if sure is None else sure
    found = [
        has_partner(each, others)
        for pair in zip(ours, theirs, strict=True)
        for own, others in (pair, pair[::-1])
        for each in own
        if each.score >= sure
    ]
    return sum(found) / len(found) if found else 1.0, (len(found) + 1) // 2
