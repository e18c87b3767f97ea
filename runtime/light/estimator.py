"""Estimates the light on some pixels, and how much of a change other ground could feign."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...formats.model.spectra import KnownSpectra
from ...formats.run.light import Light
from ...formats.text.values import Values
from .changes import BandAxis
from .clusters import nearest, product
from .fitting import (
    CURVE,
    LINEAR,
    MIN_GAIN,
    OFFSET,
    SHIFT,
    SKY,
    STRANGE,
    TERMS,
    Fit,
    LightFitter,
    quantile,
    solve,
)

MIN_GROUPS = 8  # of bands, with fewer of which light cannot be told from ground
MIN_PIXELS = 64
# What other ground was seen to feign, on the scenes of docs/light.md.
_GROUND_EFFECT, _CLUSTER_ERRORS = 0.6, 4.0
_ROUGH = 0.65  # of the noise
_SHADE, _SHADED_SHARE = 0.12, 0.2
_PARTS = 3  # of the swath, whose levels are compared
_PARTS_DOUBT = 1.3  # The two furthest apart are picked, which chance favours.


@dataclass(frozen=True, eq=False)
class Estimate:
    light: Light
    """It has a curve only if other ground cannot account for one."""
    shift: float
    """Of the bands, or 0 unless other ground cannot account for it."""
    rough_shift: float
    """Likewise the shift that would be as large as a change which is neither smooth nor a shift."""
    shaded: float
    """Likewise the share of the pixels that are known ground in other light than the rest."""
    uneven: float
    """Likewise the deviation of the logarithm of the gain across the swath."""
    doubt: float
    """The `distance` at which other ground could have put it from the true light."""
    information: Values
    """What one pixel tells of the logarithm of each group's gain."""


class Estimator:
    def __init__(self, spectra: KnownSpectra, axis: BandAxis) -> None:
        self.spectra, self.axis = spectra, axis
        self._fitter = LightFitter(spectra, axis)
        covariance, groups = self._fitter.covariance, self._fitter.groups
        # The directions in which ground varies least, from whitened pixels.
        deviations = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / deviations / deviations[:, None])
        quiet = (directions / np.sqrt(sizes) / deviations[:, None])[
            :, : groups - min(groups // 3, 20)
        ]
        self._quiet = np.linalg.solve(self._fitter.whitening, quiet)

    def estimate(self, pixels: Values, start: Light, across: Values | None = None) -> Estimate:
        """Estimate the light on `pixels[n, bands]`. The search begins at `start`.

        `across` is each pixel's place in the swath, from 0 to under 1.
        """
        grouped = self._fitter.grouped(pixels)
        terms = np.zeros(TERMS)
        terms[LINEAR] = np.linalg.lstsq(self._fitter.shapes[:, LINEAR], start.gain, rcond=None)[0]
        terms[OFFSET] = start.offset
        mean = pixels.mean(axis=0) - self.spectra.dark
        slopes = self._fitter.slopes @ mean
        fit = self._fitter.best_start(grouped, slopes, terms)
        free = [*LINEAR, OFFSET]
        fit, gradient, hessian = self._fitter.converge(grouped, slopes, fit, free)
        for added in SHIFT, CURVE:
            size = _gain_from(gradient, hessian, free, added)
            if size > _GROUND_EFFECT:
                # A real change makes all ground look strange, so it is judged once it is taken out.
                trial = self._fitter.converge(grouped, slopes, fit, free + added)
                if size > self._doubt(trial[0], added):
                    fit, gradient, hessian = trial
                    free = free + added
        uneven = 0.0 if across is None else self._uneven(grouped, slopes, fit, across)
        return self._summary(grouped, slopes, fit, uneven)

    def costs(self, pixels: Values, light: Light) -> Values:
        """Return how unlikely each pixel is in this light, as minus a logarithm."""
        gain = self._fitter.averaging @ light.gain
        whitened = product(
            (self._fitter.grouped(pixels) - light.offset) / gain, self._fitter.whitening
        )
        return self._fitter.costs(nearest(whitened, self._fitter.centres)[1], gain)

    def usual_cost(self, light: Light) -> float:
        """Return the cost of a pixel of known ground, if it is in this light."""
        return float(
            self._fitter.costs(np.array(self._fitter.groups), self._fitter.averaging @ light.gain)
        )

    def distance(self, estimate: Estimate, other: Light) -> float:
        """Return how far an estimate is from `other`, in deviations of what one pixel tells."""
        apart = self._fitter.averaging @ np.log(estimate.light.gain / other.gain)
        return math.sqrt(max(float(apart @ estimate.information @ apart), 0))

    def _doubt(self, fit: Fit, terms: list[int]) -> float:
        """Return how large a change in these terms other ground could feign.

        A real change is the same on all ground, so clusters that disagree add to it, and so does
        ground that fits badly.
        """
        weights = fit.weights
        scaling = self._fitter.grouped_shapes[:, terms] / fit.gain[:, None]
        pulls = product(product(fit.residuals, self._fitter.whitening.T) * fit.pixels, scaling)
        pulls = weights[:, None] * (pulls - weights @ pulls / (weights.sum() or 1))
        by_cluster = np.array([np.bincount(fit.clusters, each) for each in pulls.T], float)
        hessian = scaling.T @ fit.information @ scaling
        scatter = np.sum(by_cluster.T * solve(hessian, by_cluster.T))
        misfits = quantile(fit.squares), quantile(fit.squares[self._fitter.known(fit.squares)])
        misfit = np.sqrt(np.maximum(np.divide(misfits, self._fitter.groups), 1).prod())
        return float(np.sqrt(_GROUND_EFFECT**2 + _CLUSTER_ERRORS**2 * scatter) * misfit)

    def _shaded(self, grouped: Values, slopes: Values, fit: Fit, rest: NDArray[np.bool_]) -> float:
        """Return the share of the pixels that are the `rest`, and known ground in another light."""
        if rest.mean() <= _SHADED_SHARE:
            return 0.0
        start = self._fitter.best_start(grouped[rest], slopes, fit.terms)
        other = self._fitter.converge(grouped[rest], slopes, start, [*LINEAR, OFFSET, SKY])[0]
        is_known = other.squares < np.minimum(
            fit.squares[rest] * 0.8, STRANGE * self._fitter.groups
        )
        share = float(is_known.sum()) / len(grouped)
        is_shade = abs(np.log(other.gain / fit.gain).mean()) > _SHADE
        return share if is_shade and share > _SHADED_SHARE else 0.0

    def _uneven(self, grouped: Values, slopes: Values, fit: Fit, across: Values) -> float:
        """Fit the level of each third of the swath if they seem to differ. Return their spread."""
        fitter = self._fitter
        own, firmness = fitter.own_levels(fit.whitened, fit.residuals, fit.squares)
        deviation = quantile(firmness) ** -0.5  # of the level, as one pixel tells it
        parts = [np.flatnonzero((across * _PARTS).astype(int) == k) for k in range(_PARTS)]
        if min(map(len, parts)) < MIN_PIXELS:
            return 0.0
        if np.ptp([quantile(own[part]) for part in parts]) < _GROUND_EFFECT * deviation:
            return 0.0
        starts = (fitter.fit(grouped[part], slopes, fit.terms) for part in parts)
        fits = [
            fitter.converge(grouped[part], slopes, start, LINEAR[:1])[0]
            for part, start in zip(parts, starts, strict=True)
        ]
        levels = np.log(
            [(fitter.grouped_shapes @ each.terms).clip(MIN_GAIN).mean() for each in fits]
        )
        ends = fits[int(levels.argmin())], fits[int(levels.argmax())]
        doubt = _PARTS_DOUBT * sum(self._doubt(each, LINEAR[:1]) for each in ends)
        return float(levels.std()) if np.ptp(levels) > doubt * deviation else 0.0

    def _summary(self, grouped: Values, slopes: Values, fit: Fit, uneven: float) -> Estimate:
        slope = slopes[0] / fit.gain
        weights = fit.weights
        quiet = product(fit.residuals, self._quiet)
        common = np.einsum("i,ij->j", weights / (weights.sum() or 1), quiet)
        noise = quantile(np.square(quiet - common).sum(axis=1)) + 1
        per_unit = np.linalg.norm(slope @ self._fitter.whitening @ self._quiet) + 1e-12
        is_rough = common @ common > _ROUGH**2 * noise
        return Estimate(
            Light(np.maximum(self._fitter.shapes @ fit.terms, MIN_GAIN), float(fit.terms[OFFSET])),
            shift=float(fit.terms[SHIFT[0]]),
            rough_shift=float(np.linalg.norm(common) / per_unit) if is_rough else 0.0,
            shaded=self._shaded(grouped, slopes, fit, weights == 0),
            uneven=uneven,
            doubt=self._doubt(fit, LINEAR),
            information=fit.information,
        )


def _gain_from(gradient: Values, hessian: Values, free: list[int], added: list[int]) -> float:
    """Return the size of the step that freeing the `added` terms as well would allow."""
    squares = [
        gradient[terms] @ solve(hessian[np.ix_(terms, terms)], gradient[terms])
        for terms in (free + added, free)
    ]
    return math.sqrt(max(float(squares[0] - squares[1]), 0))
