"""Nearest neighbours among embeddings, by cosine similarity."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def _similarity(queries: NDArray[Any], gallery: NDArray[Any]) -> NDArray[Any]:
    first, second = (
        rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
        for rows in (queries, gallery)
    )
    return np.asarray(first @ second.T)


def nearest(
    query: NDArray[Any], gallery: NDArray[Any], k: int
) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return the `k` rows of `gallery` most like `query`, best first, and their similarity."""
    similarity = _similarity(query[None], gallery)[0]
    best = np.argsort(-similarity, kind="stable")[:k]
    return best, similarity[best]


def top_k_accuracy(queries: NDArray[Any], gallery: NDArray[Any], k: int) -> float:
    """Return the share of i for which `gallery[i]` is among the `k` nearest to `queries[i]`.

    Ties count against it, so embeddings that have collapsed to one point score 0.
    """
    similarity = _similarity(queries, gallery)
    rank = (~(similarity < similarity.diagonal()[:, None])).sum(1)
    return float(np.mean(rank <= k))
