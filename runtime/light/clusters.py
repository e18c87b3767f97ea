"""Distances from a model's known spectra, at a cost that a run can bear."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.text.values import Values

_SMALL_PRODUCT = 1 << 18  # multiplications, above which OpenBLAS wakes its threads


def product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """Return `left @ right`, in pieces so small that BLAS takes no core from inference."""
    rows = max(_SMALL_PRODUCT // max(right.size, 1), 1)
    whole = len(left) // rows * rows
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    pieces = left[:whole].reshape(-1, rows, left.shape[1])
    np.matmul(pieces, right, out=result[:whole].reshape(-1, rows, right.shape[1]))
    np.matmul(left[whole:], right, out=result[whole:])
    return result


def nearest(points: Values, centres: Values) -> tuple[NDArray[np.intp], Values]:
    """Return each point's nearest centre, and the square of its distance from it."""
    apart = np.square(centres).sum(axis=1) - 2 * product(points, centres.T)
    index = apart.argmin(axis=1)
    squares = apart[np.arange(len(points)), index] + np.einsum("ij,ij->i", points, points)
    return index, np.maximum(squares, 0)
