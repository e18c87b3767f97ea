"""Describes some spectra as clusters that share one covariance."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...formats.model.spectra import MAX_GROUPS, KnownSpectra
from ...formats.normalisation import Floats
from ...formats.text.values import Values
from ...runtime.light.clusters import nearest

PIXELS = 6000
"""Enough for a description."""
MIN_PIXELS = 64
_CLUSTERS, _ROUNDS = 24, 10
_PIXELS_A_CLUSTER = 40
_OUTLIERS = 0.005
_FINEST = 1e-3  # of the signal: no camera repeats itself more closely


def dark_level(values: Floats) -> tuple[float, float]:
    """Return what a pixel without light reads, and the level of the darkest band.

    A pedestal shows as a darkest band that hardly varies. Without one, darkness is taken as 0.
    """
    low, high = np.quantile(values, (0.05, 0.95), axis=0)
    band = int(low.argmin())
    darkest = float(low[band])
    return darkest if darkest > 1.5 * (high[band] - darkest) else 0.0, darkest


def describe(pixels: Floats, bad_bands: Collection[int] = ()) -> KnownSpectra | None:
    """Describe `pixels[n, bands]`. Return None if they are too few, or nothing in them varies."""
    values = np.nan_to_num(pixels[np.random.default_rng(0).permutation(len(pixels))[:PIXELS]])
    if len(values) < MIN_PIXELS:
        return None
    bands = values.shape[1]
    low, high = values.min(axis=0), values.max(axis=0)
    used = np.flatnonzero((high > low) & ~np.isin(np.arange(bands), list(bad_bands)))
    if not len(used):
        return None
    count = min(len(used), MAX_GROUPS)
    groups = np.full(bands, -1)
    groups[used] = np.arange(len(used)) * count // len(used)
    dark, darkest = dark_level(values[:, used])
    empty = KnownSpectra(
        groups,
        centres=np.zeros((0, count)),
        scatter=np.eye(count),
        dark=dark,
        darkest=darkest,
        edge=1.0,
        value_range=(tuple(low.tolist()), tuple(high.tolist())),
    )
    return _clustered(empty, values)


def _clustered(empty: KnownSpectra, values: Floats) -> KnownSpectra:
    points = values @ empty.averaging().T
    # A hot pixel must neither get a cluster nor widen the others.
    limits = np.quantile(points, (_OUTLIERS, 1 - _OUTLIERS), axis=0)
    tame = points.clip(*limits)
    deviations = np.where(np.ptp(tame, axis=0) > 0, tame.std(axis=0), points.std(axis=0)) + 1e-30
    clusters = min(_CLUSTERS, max(len(points) // _PIXELS_A_CLUSTER, 1))
    labels = _k_means((tame - tame.mean(axis=0)) / deviations, clusters)
    finest = _FINEST * np.maximum(np.sqrt(np.mean((tame - empty.dark) ** 2)), 1e-30)
    kept = (np.abs(points - tame) <= np.ptp(limits, axis=0) + finest).all(axis=1)
    kept |= not kept.any()
    for _ in range(2):
        present, own = np.unique(labels[kept], return_inverse=True)
        centres = _means(points[kept], own, len(present))
        residuals = points[kept] - centres[own]
        covariance = residuals.T @ residuals / len(residuals)
        # Few pixels understate the directions in which they happen not to vary.
        doubt = 0.1 * (len(covariance) / len(residuals)) ** 2
        scatter = np.linalg.cholesky(covariance + np.diag(doubt * np.diag(covariance) + finest**2))
        whitening = np.linalg.inv(scatter).T
        middle = centres.mean(axis=0)
        squares = nearest((points - middle) @ whitening, (centres - middle) @ whitening)[1]
        kept = squares <= np.quantile(squares, 1 - _OUTLIERS)
    # Pixels that the fit has not seen lie further out.
    unseen = 1 + 2 * len(covariance) / len(residuals)
    edge = max(float(np.quantile(squares, 0.99)) * unseen, len(covariance))
    return replace(empty, centres=centres, scatter=scatter, edge=edge)


def _means(points: Values, labels: NDArray[np.intp], count: int) -> Values:
    member = labels == np.arange(count)[:, None]
    return np.asarray(member @ points / member.sum(axis=1, keepdims=True))


def _k_means(points: Values, count: int) -> NDArray[np.intp]:
    """Return each point's cluster. The seeds are spread out, so that scarce ground gets one too."""
    random = np.random.default_rng(0)
    seeds = [0]
    squares = np.full(len(points), np.inf)
    lengths = np.square(points).sum(axis=1)
    for _ in range(count - 1):
        seed = points[seeds[-1]]
        squares = np.minimum(squares, lengths - 2 * points @ seed + seed @ seed).clip(0)
        odds = np.cumsum(squares)
        seeds.append(min(int(np.searchsorted(odds, random.random() * odds[-1])), len(points) - 1))
    centres = points[seeds]
    for _ in range(_ROUNDS):
        present, labels = np.unique(nearest(points, centres)[0], return_inverse=True)
        centres = _means(points, labels, len(present))
    return labels
