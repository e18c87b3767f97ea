"""Finds the light in which some pixels are likeliest to be ground that the model knows.

Each pixel is compared with its nearest cluster, so the mix of ground below does not matter. The
likelihood has no scale of its own, so neither does the noise, and a stranger counts for little.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...formats.model.spectra import KnownSpectra
from ...formats.run.light import Light
from ...formats.text.values import Values
from .changes import BandAxis
from .clusters import nearest, product

MIN_GROUPS = 8  # of bands, with fewer of which light cannot be told from ground
MIN_PIXELS = 64
_BETWEEN = 0.1  # of the clusters' own covariance, added so that ground between them is known too
_ROUNDS, _SETTLED = 12, 0.1
_FAR = 3.0  # deviations of one pixel
_USUAL_ERROR = 0.35  # of an estimate, in the same unit
_STRANGE = 3.0
# What other ground was seen to feign, on the scenes of docs/light.md.
_GROUND_EFFECT, _CLUSTER_ERRORS = 0.6, 4.0
_ROUGH = 0.65  # of the noise
_SHADE, _SHADED_SHARE = 0.12, 0.2
_MIN_GAIN = 1e-6
# The terms of a fit: a level and a tilt, the dark level, three curves, and two for a shift.
_LINEAR, _OFFSET, _CURVE, _SHIFT = [0, 1], 2, [3, 4, 5], [6, 7]
_SKY, _TERMS = 5, 8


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
    doubt: float
    """The `distance` at which other ground could have put it from the true light."""
    information: Values
    """What one pixel tells of the logarithm of each group's gain."""


@dataclass(frozen=True, eq=False)
class _Fit:
    """The pixels, with the light of `terms` taken out, beside their nearest clusters."""

    terms: Values
    gain: Values
    pixels: Values
    whitened: Values
    residuals: Values
    """Whitened too."""
    squares: Values
    clusters: NDArray[np.intp]
    weights: Values
    """They are 0 for strangers, and for pixels in other light than most, as in a shadow."""
    information: Values


class Estimator:
    def __init__(self, spectra: KnownSpectra, axis: BandAxis) -> None:
        self.spectra, self.axis = spectra, axis
        self._averaging = spectra.averaging()
        self._groups = groups = len(self._averaging)
        centres = spectra.centres - spectra.dark
        apart = centres - centres.mean(axis=0)
        covariance = spectra.scatter @ spectra.scatter.T + _BETWEEN * apart.T @ apart / len(apart)
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._precision = self._whitening @ self._whitening.T
        self._centres = centres @ self._whitening
        # The directions in which ground varies least, from whitened pixels.
        deviations = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / deviations / deviations[:, None])
        quiet = (directions / np.sqrt(sizes) / deviations[:, None])[
            :, : groups - min(groups // 3, 20)
        ]
        self._quiet = np.linalg.solve(self._whitening, quiet)
        place = axis.position
        self._shapes = np.zeros((len(place), _TERMS))
        self._shapes[:, _LINEAR + _CURVE] = np.transpose(
            [place**0, place, place**2, place**3, axis.sky]
        )
        self._grouped_shapes = self._averaging @ self._shapes
        step = axis.spacing / 4
        longer, same, shorter = (self._averaging @ axis.resampling(s) for s in (step, 0, -step))
        # Interpolation smooths as well as moves, and the second term takes that up.
        self._slopes = np.array([longer - shorter, longer + shorter - 2 * same]) / (2 * step)

    def estimate(self, pixels: Values, start: Light) -> Estimate:
        """Estimate the light on `pixels[n, bands]`. The search begins at `start`."""
        grouped = self._grouped(pixels)
        terms = np.zeros(_TERMS)
        terms[_LINEAR] = np.linalg.lstsq(self._shapes[:, _LINEAR], start.gain, rcond=None)[0]
        terms[_OFFSET] = start.offset
        mean = pixels.mean(axis=0) - self.spectra.dark
        slopes = self._slopes @ mean
        fit = self._best_start(grouped, slopes, terms)
        free = [*_LINEAR, _OFFSET]
        fit, gradient, hessian = self._converge(grouped, slopes, fit, free)
        for added in _SHIFT, _CURVE:
            size = _gain_from(gradient, hessian, free, added)
            if size > _GROUND_EFFECT:
                # A real change makes all ground look strange, so it is judged once it is taken out.
                trial = self._converge(grouped, slopes, fit, free + added)
                if size > self._doubt(trial[0], added):
                    fit, gradient, hessian = trial
                    free = free + added
        return self._summary(grouped, slopes, fit)

    def costs(self, pixels: Values, light: Light) -> Values:
        """Return how unlikely each pixel is in this light, as minus a logarithm."""
        gain = self._averaging @ light.gain
        whitened = product((self._grouped(pixels) - light.offset) / gain, self._whitening)
        return self._costs(nearest(whitened, self._centres)[1], gain)

    def usual_cost(self, light: Light) -> float:
        """Return the cost of a pixel of known ground, if it is in this light."""
        return float(self._costs(np.array(self._groups), self._averaging @ light.gain))

    def distance(self, estimate: Estimate, other: Light) -> float:
        """Return how far an estimate is from `other`, in deviations of what one pixel tells."""
        apart = self._averaging @ np.log(estimate.light.gain / other.gain)
        return math.sqrt(max(float(apart @ estimate.information @ apart), 0))

    def _grouped(self, pixels: Values) -> Values:
        return np.asarray(product(pixels, self._averaging.T) - self.spectra.dark)

    def _costs(self, squares: Values, gain: Values) -> Values:
        return np.asarray(self._groups / 2 * np.log(squares + 1) + np.log(gain).sum())

    def _doubt(self, fit: _Fit, terms: list[int]) -> float:
        """Return how large a change in these terms other ground could feign.

        A real change is the same on all ground, so clusters that disagree add to it, and so does
        ground that fits badly.
        """
        weights = fit.weights
        scaling = self._grouped_shapes[:, terms] / fit.gain[:, None]
        pulls = product(product(fit.residuals, self._whitening.T) * fit.pixels, scaling)
        pulls = weights[:, None] * (pulls - weights @ pulls / (weights.sum() or 1))
        by_cluster = np.array([np.bincount(fit.clusters, each) for each in pulls.T])
        hessian = scaling.T @ fit.information @ scaling
        scatter = np.sum(by_cluster.T * _solve(hessian, by_cluster.T))
        misfits = _middle(fit.squares), _middle(fit.squares[self._known(fit.squares)])
        misfit = np.sqrt(np.maximum(np.divide(misfits, self._groups), 1).prod())
        return float(np.sqrt(_GROUND_EFFECT**2 + _CLUSTER_ERRORS**2 * scatter) * misfit)

    def _known(self, squares: Values) -> NDArray[np.bool_]:
        """Mark the pixels that fit nearly as well as the best fifth. The rest are strangers."""
        return np.asarray(squares <= _STRANGE * max(_middle(squares, 0.2), self._groups))

    def _fit(self, grouped: Values, slopes: Values, terms: Values) -> _Fit:
        gain = np.maximum(self._grouped_shapes @ terms, _MIN_GAIN)
        pixels = (grouped - (terms[_OFFSET] + terms[_SHIFT] @ slopes)) / gain
        whitened = product(pixels, self._whitening)
        index, squares = nearest(whitened, self._centres)
        residuals = whitened - self._centres[index]
        weights = self._weights(whitened, residuals, squares)
        information = self._precision * product(pixels.T * weights, pixels)
        return _Fit(terms, gain, pixels, whitened, residuals, squares, index, weights, information)

    def _own_gains(self, fit: _Fit) -> tuple[Values, Values]:
        """Return the gain that fits each pixel best by itself, and its squared distance then."""
        lengths = np.sqrt(np.square(self._centres).sum(axis=1)) + 1e-12
        along = product(fit.whitened, self._centres.T / lengths)
        index = along.argmax(axis=1)
        gains = np.maximum(along.max(axis=1) / lengths[index], _MIN_GAIN)
        scaled = fit.whitened / gains[:, None] - self._centres[index]
        return gains, np.einsum("ij,ij->i", scaled, scaled)

    def _best_start(self, grouped: Values, slopes: Values, terms: Values) -> _Fit:
        """Try a large change of level too, about each value that the dark level may have."""
        first = self._fit(grouped, slopes, terms)
        if _middle(first.squares) < 1.2 * self._groups:
            return first
        spectra = self.spectra
        fits = [first]
        for dark in {spectra.dark, spectra.darkest, 0.0}:
            levels = _middle(grouped.mean(axis=1)) + spectra.dark, spectra.centres.mean()
            gain = max((levels[0] - dark) / (levels[1] - dark or 1), _MIN_GAIN)
            for _ in range(2):
                terms = np.zeros(_TERMS)
                terms[[0, _OFFSET]] = gain, (gain - 1) * (spectra.dark - dark)
                fits.append(self._fit(grouped, slopes, terms))
                gains, squares = self._own_gains(fits[-1])
                gain *= float(_middle(gains[self._known(squares)]))
        return min(fits, key=lambda fit: float(self._costs(fit.squares, fit.gain).mean()))

    def _converge(
        self, grouped: Values, slopes: Values, fit: _Fit, free: list[int]
    ) -> tuple[_Fit, Values, Values]:
        """Take Newton's steps in the `free` terms. Return the fit, its gradient and its Hessian."""
        for _ in range(_ROUNDS):
            gradient, hessian = self._derivatives(fit, slopes)
            step = np.zeros(_TERMS)
            step[free] = _solve(hessian[np.ix_(free, free)], -gradient[free])
            if step @ hessian @ step < _SETTLED**2:
                return replace(fit, terms=fit.terms + step), gradient + hessian @ step, hessian
            largest = np.abs(self._grouped_shapes @ step / fit.gain).max()
            fit = self._fit(grouped, slopes, fit.terms + step / max(largest / 0.4, 1))
        return fit, gradient, hessian

    def _weights(self, whitened: Values, residuals: Values, squares: Values) -> Values:
        weights = self._groups / (squares + 1)
        pull = weights * np.einsum("ij,ij->i", residuals, whitened) - self._groups
        firmness = weights * np.einsum("ij,ij->i", whitened, whitened) + 1e-12
        own = pull / firmness
        alike = self._known(squares)
        alike &= np.abs(own - _middle(own[alike])) * np.sqrt(_middle(firmness[alike])) <= _FAR
        return np.asarray(weights * alike / max(alike.sum(), 1))

    def _derivatives(self, fit: _Fit, slopes: Values) -> tuple[Values, Values]:
        """Return the gradient and the Gauss-Newton Hessian of a pixel's mean cost."""
        weights = fit.weights
        pixels = fit.pixels
        # A term takes `scaling * pixel + moving` from each pixel.
        scaling = self._grouped_shapes / fit.gain[:, None]
        moving = np.zeros_like(scaling)
        moving[:, _OFFSET] = 1
        moving[:, _SHIFT] = slopes.T
        moving /= fit.gain[:, None]
        pulls = product(fit.residuals, self._whitening.T)
        gradient = (1 - np.einsum("i,ij,ij->j", weights, pulls, pixels)) @ scaling
        gradient -= np.einsum("i,ij->j", weights, pulls) @ moving
        mixed = (scaling.T * np.einsum("i,ij->j", weights, pixels)) @ self._precision @ moving
        hessian = scaling.T @ fit.information @ scaling + mixed + mixed.T
        hessian += weights.sum() * moving.T @ self._precision @ moving
        # The dark level is known only roughly, which matters the more the light has changed.
        doubt = (
            abs(fit.gain.mean() - 1) * abs(self.spectra.darkest) + 1e-3 * self.spectra.scatter[0, 0]
        )
        firmness = (_USUAL_ERROR / doubt) ** 2
        gradient[_OFFSET] += firmness * fit.terms[_OFFSET]
        hessian[_OFFSET, _OFFSET] += firmness
        return gradient, hessian

    def _shaded(self, grouped: Values, slopes: Values, fit: _Fit, rest: NDArray[np.bool_]) -> float:
        """Return the share of the pixels that are the `rest`, and known ground in another light."""
        if rest.mean() <= _SHADED_SHARE:
            return 0.0
        start = self._best_start(grouped[rest], slopes, fit.terms)
        other = self._converge(grouped[rest], slopes, start, [*_LINEAR, _OFFSET, _SKY])[0]
        is_known = other.squares < np.minimum(fit.squares[rest] * 0.8, _STRANGE * self._groups)
        share = float(is_known.sum()) / len(grouped)
        is_shade = abs(np.log(other.gain / fit.gain).mean()) > _SHADE
        return share if is_shade and share > _SHADED_SHARE else 0.0

    def _summary(self, grouped: Values, slopes: Values, fit: _Fit) -> Estimate:
        slope = slopes[0] / fit.gain
        weights = fit.weights
        quiet = product(fit.residuals, self._quiet)
        common = np.einsum("i,ij->j", weights / (weights.sum() or 1), quiet)
        noise = _middle(np.square(quiet - common).sum(axis=1)) + 1
        per_unit = np.linalg.norm(slope @ self._whitening @ self._quiet) + 1e-12
        is_rough = common @ common > _ROUGH**2 * noise
        return Estimate(
            Light(np.maximum(self._shapes @ fit.terms, _MIN_GAIN), float(fit.terms[_OFFSET])),
            shift=float(fit.terms[_SHIFT[0]]),
            rough_shift=float(np.linalg.norm(common) / per_unit) if is_rough else 0.0,
            shaded=self._shaded(grouped, slopes, fit, weights == 0),
            doubt=self._doubt(fit, _LINEAR),
            information=fit.information,
        )


def _middle(values: Values, share: float = 0.5) -> float:
    """Return the median, or another quantile. NumPy's own take ten times as long on so few."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def _solve(matrix: Values, vector: Values) -> Values:
    """Solve for each row of `vector`. The terms have any units, and some may mean nothing."""
    scales = np.sqrt(np.abs(np.diag(matrix))) + 1e-30
    even = matrix / scales / scales[:, None] + 1e-9 * np.eye(len(scales))
    return np.asarray(np.linalg.solve(even, (vector / scales).T).T / scales)


def _gain_from(gradient: Values, hessian: Values, free: list[int], added: list[int]) -> float:
    """Return the size of the step that freeing the `added` terms as well would allow."""
    squares = [
        gradient[terms] @ _solve(hessian[np.ix_(terms, terms)], gradient[terms])
        for terms in (free + added, free)
    ]
    return math.sqrt(max(float(squares[0] - squares[1]), 0))
