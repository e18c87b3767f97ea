"""Weights that take spectra from one set of wavelengths to another."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import SwathError

Doubles = NDArray[np.float64]

# A wavelength further than this many band spacings from any good band is not covered.
MAX_HOLE = 2.5


def resampling_weights(
    source_nm: Doubles,
    output_nm: Doubles,
    good: NDArray[np.bool_],
    bandwidth: float | None,
    subject: object,
) -> Doubles:
    """Return `[outputs, sources]` weights whose rows sum to 1. Neither list need be in order.

    An output is the mean over `bandwidth` nm, by default the distance to its nearest neighbour.
    Where that spans fewer than two source bands, it is interpolated instead.
    """
    usable = np.flatnonzero(good)
    if len(usable) == 0:
        raise SwathError(subject, "has no good band", "Check the frames and the bad-band list.")
    # Overlapping detectors may see one wavelength twice; such bands share its weight.
    centres, twin, twins = np.unique(source_nm[usable], return_inverse=True, return_counts=True)
    every = np.unique(source_nm)
    spacing = _spacing(every)[np.searchsorted(every, centres)]
    widths = _neighbour_distance(output_nm) if bandwidth is None else bandwidth
    weights = np.zeros((len(output_nm), len(source_nm)))
    uncovered = []
    for row, centre, width in np.broadcast(range(len(output_nm)), output_nm, widths):
        shares = _shares(centres, spacing, float(centre), float(width))
        if shares is None:
            uncovered.append(f"{centre:g}")
        else:
            weights[row, usable] = (shares / twins)[twin]
    if uncovered:
        listed = ", ".join(uncovered[:6]) + (", ..." if len(uncovered) > 6 else "")
        raise SwathError(
            subject,
            f"its good bands span {centres[0]:g} to {centres[-1]:g} nm and do not cover "
            f"{len(uncovered)} of the {len(output_nm)} wavelengths wanted ({listed} nm)",
            "Check the wavelength units, or train a model on bands that this camera has.",
        )
    return weights


def _neighbour_distance(nm: Doubles) -> Doubles:
    distinct, index = np.unique(nm, return_inverse=True)
    if len(distinct) == 1:
        return np.zeros(len(nm))
    gaps = np.r_[np.inf, np.diff(distinct), np.inf]
    nearest: Doubles = np.minimum(gaps[:-1], gaps[1:])[index]
    return nearest


def _spacing(ordered: Doubles) -> Doubles:
    """Return the usual step around each band, which neither a hole nor a near twin upsets."""
    if len(ordered) == 1:
        return np.ones(1)
    gaps = np.diff(ordered)
    return np.array([np.median(gaps[max(i - 5, 0) : i + 5]) for i in range(len(ordered))])


def _shares(centres: Doubles, spacing: Doubles, centre: float, width: float) -> NDArray[Any] | None:
    nearest = int(np.abs(centres - centre).argmin())
    step = spacing[nearest]
    distance = abs(centres[nearest] - centre)
    inside = centres[0] <= centre <= centres[-1]
    if distance > (max(MAX_HOLE * step, width / 2) if inside else step / 2):
        return None
    # Narrowed on both sides at the ends of the range, so that the band's centre stays put.
    half = min(width / 2, centre - centres[0] + step / 2, centres[-1] - centre + step / 2)
    if half >= step:
        middles = (centres[1:] + centres[:-1]) / 2
        lower = np.maximum(np.r_[centres[0] - step / 2, middles], centre - half)
        upper = np.minimum(np.r_[middles, centres[-1] + step / 2], centre + half)
        overlap = np.maximum(upper - lower, 0)
        return np.asarray(overlap / overlap.sum())
    position = np.interp(centre, centres, np.arange(len(centres)))
    return np.asarray(np.maximum(1 - np.abs(np.arange(len(centres)) - position), 0))
