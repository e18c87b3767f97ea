"""How far average precision would move on other images of the same kind."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_RECALLS = np.linspace(0, 1, 101)
_PERCENTILES = 2.5, 97.5


class RankedDetections:
    """One category's detections, best first. Each image is matched once, however often drawn."""

    def __init__(self, matches: Sequence[dict[str, Any] | None]) -> None:
        """Rank `matches`: what COCO's evaluation found in each image, or None for an empty one."""
        seen = {image: each for image, each in enumerate(matches) if each}
        self._objects = np.array([(m["gtIgnore"] == 0).sum() if m else 0 for m in matches])
        scores = np.concatenate([each["dtScores"] for each in seen.values()])
        order = np.argsort(-scores, kind="stable")
        self._images = np.repeat(list(seen), [len(m["dtScores"]) for m in seen.values()])[order]
        matched, ignored = (
            np.hstack([each[key] for each in seen.values()])[:, order] > 0
            for key in ("dtMatches", "dtIgnore")
        )
        self._counted, self._right = ~ignored, matched & ~ignored

    def precision(self, draws: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return AP at each IoU threshold, with image i taken `draws[i]` times. NaN if empty."""
        if not (objects := self._objects @ draws):
            return np.full(len(self._right), np.nan)
        right, counted = ((a * draws[self._images]).cumsum(1) for a in (self._right, self._counted))
        # The last column is for recalls that are never reached.
        precision = np.pad(right / counted.clip(1), ((0, 0), (0, 1)))
        best = np.maximum.accumulate(precision[:, ::-1], 1)[:, ::-1]
        rows = zip(best, right / objects, strict=True)
        return np.array([row[recall.searchsorted(_RECALLS)].mean() for row, recall in rows])


def intervals(
    rankings: Sequence[RankedDetections], images: int, resamples: int
) -> dict[str, list[float]]:
    """Return 95 % percentile intervals of `ap` and `ap50`, the same for the same inputs."""
    random = np.random.default_rng(0)
    scores = list[tuple[float, float]]()
    while len(scores) < resamples:
        draws = np.bincount(random.integers(images, size=images), minlength=images)
        table = np.array([ranking.precision(draws) for ranking in rankings])
        if not np.isnan(table).all():
            scores.append((np.nanmean(table), np.nanmean(table[:, 0])))
    return dict(zip(("ap", "ap50"), np.percentile(scores, _PERCENTILES, 0).T.tolist(), strict=True))
