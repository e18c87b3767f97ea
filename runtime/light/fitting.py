"""Fits a change of light to pixels, so that they lie as near as they can to known ground.

Each pixel is compared with its nearest cluster, so the mix of ground below does not matter. The
likelihood has no scale of its own, so neither does the noise, and a stranger counts for little.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...formats.model.spectra import KnownSpectra
from ...formats.text.values import Values
from .changes import BandAxis
from .clusters import nearest, product

# The terms of a fit: a level and a tilt, the dark level, three curves, and two for a shift.
LINEAR, OFFSET, CURVE, SHIFT = [0, 1], 2, [3, 4, 5], [6, 7]
SKY, TERMS = 5, 8
MIN_GAIN = 1e-6
STRANGE = 3.0  # times the squared distance of a pixel that fits well
_BETWEEN = 0.1  # of the clusters' own covariance, added so that ground between them is known too
_ROUNDS, _SETTLED = 12, 0.1
_FAR = 3.0  # deviations of one pixel
_USUAL_ERROR = 0.35  # of an estimate, in the same unit


@dataclass(frozen=True, eq=False)
class Fit:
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


class LightFitter:
    """Its methods take pixels in band groups, and their mean's `slopes` along the bands."""

    def __init__(self, spectra: KnownSpectra, axis: BandAxis) -> None:
        self.spectra = spectra
        self.averaging = spectra.averaging()
        self.groups = len(self.averaging)
        centres = spectra.centres - spectra.dark
        apart = centres - centres.mean(axis=0)
        self.covariance = spectra.scatter @ spectra.scatter.T + _BETWEEN * apart.T @ apart / len(
            apart
        )
        self.whitening = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        self._precision = self.whitening @ self.whitening.T
        self.centres = centres @ self.whitening
        place = axis.position
        self.shapes = np.zeros((len(place), TERMS))
        self.shapes[:, LINEAR + CURVE] = np.transpose(
            [place**0, place, place**2, place**3, axis.sky]
        )
        self.grouped_shapes = self.averaging @ self.shapes
        step = axis.spacing / 4
        longer, same, shorter = (self.averaging @ axis.resampling(s) for s in (step, 0, -step))
        # Interpolation smooths as well as moves, and the second term takes that up.
        self.slopes = np.array([longer - shorter, longer + shorter - 2 * same]) / (2 * step)

    def grouped(self, pixels: Values) -> Values:
        return np.asarray(product(pixels, self.averaging.T) - self.spectra.dark)

    def costs(self, squares: Values, gain: Values) -> Values:
        return np.asarray(self.groups / 2 * np.log(squares + 1) + np.log(gain).sum())

    def known(self, squares: Values) -> NDArray[np.bool_]:
        """Mark the pixels that fit nearly as well as the best fifth. The rest are strangers."""
        return np.asarray(squares <= STRANGE * max(quantile(squares, 0.2), self.groups))

    def fit(self, grouped: Values, slopes: Values, terms: Values) -> Fit:
        gain = np.maximum(self.grouped_shapes @ terms, MIN_GAIN)
        pixels = (grouped - (terms[OFFSET] + terms[SHIFT] @ slopes)) / gain
        whitened = product(pixels, self.whitening)
        index, squares = nearest(whitened, self.centres)
        residuals = whitened - self.centres[index]
        weights = self._weights(whitened, residuals, squares)
        information = self._precision * product(pixels.T * weights, pixels)
        return Fit(terms, gain, pixels, whitened, residuals, squares, index, weights, information)

    def _own_gains(self, fit: Fit) -> tuple[Values, Values]:
        """Return the gain that fits each pixel best by itself, and its squared distance then."""
        lengths = np.sqrt(np.square(self.centres).sum(axis=1)) + 1e-12
        along = product(fit.whitened, self.centres.T / lengths)
        index = along.argmax(axis=1)
        gains = np.maximum(along.max(axis=1) / lengths[index], MIN_GAIN)
        scaled = fit.whitened / gains[:, None] - self.centres[index]
        return gains, np.einsum("ij,ij->i", scaled, scaled)

    def best_start(self, grouped: Values, slopes: Values, terms: Values) -> Fit:
        """Try a large change of level too, about each value that the dark level may have."""
        first = self.fit(grouped, slopes, terms)
        if quantile(first.squares) < 1.2 * self.groups:
            return first
        spectra = self.spectra
        fits = [first]
        for dark in {spectra.dark, spectra.darkest, 0.0}:
            levels = quantile(grouped.mean(axis=1)) + spectra.dark, spectra.centres.mean()
            gain = max((levels[0] - dark) / (levels[1] - dark or 1), MIN_GAIN)
            for _ in range(2):
                terms = np.zeros(TERMS)
                terms[[0, OFFSET]] = gain, (gain - 1) * (spectra.dark - dark)
                fits.append(self.fit(grouped, slopes, terms))
                gains, squares = self._own_gains(fits[-1])
                gain *= float(quantile(gains[self.known(squares)]))
        return min(fits, key=lambda fit: float(self.costs(fit.squares, fit.gain).mean()))

    def converge(
        self, grouped: Values, slopes: Values, fit: Fit, free: list[int]
    ) -> tuple[Fit, Values, Values]:
        """Take Newton's steps in the `free` terms. Return the fit, its gradient and its Hessian."""
        for _ in range(_ROUNDS):
            gradient, hessian = self._derivatives(fit, slopes)
            step = np.zeros(TERMS)
            step[free] = solve(hessian[np.ix_(free, free)], -gradient[free])
            if step @ hessian @ step < _SETTLED**2:
                return replace(fit, terms=fit.terms + step), gradient + hessian @ step, hessian
            largest = np.abs(self.grouped_shapes @ step / fit.gain).max()
            fit = self.fit(grouped, slopes, fit.terms + step / max(largest / 0.4, 1))
        return fit, gradient, hessian

    def own_levels(
        self, whitened: Values, residuals: Values, squares: Values
    ) -> tuple[Values, Values]:
        """Return the step in level that each pixel asks for, and the inverse of its variance."""
        weights = self.groups / (squares + 1)
        pull = weights * np.einsum("ij,ij->i", residuals, whitened) - self.groups
        firmness = weights * np.einsum("ij,ij->i", whitened, whitened) + 1e-12
        return pull / firmness, firmness

    def _weights(self, whitened: Values, residuals: Values, squares: Values) -> Values:
        weights = self.groups / (squares + 1)
        own, firmness = self.own_levels(whitened, residuals, squares)
        alike = self.known(squares)
        alike &= np.abs(own - quantile(own[alike])) * np.sqrt(quantile(firmness[alike])) <= _FAR
        return np.asarray(weights * alike / max(alike.sum(), 1))

    def _derivatives(self, fit: Fit, slopes: Values) -> tuple[Values, Values]:
        """Return the gradient and the Gauss-Newton Hessian of a pixel's mean cost."""
        weights = fit.weights
        pixels = fit.pixels
        # A term takes `scaling * pixel + moving` from each pixel.
        scaling = self.grouped_shapes / fit.gain[:, None]
        moving = np.zeros_like(scaling)
        moving[:, OFFSET] = 1
        moving[:, SHIFT] = slopes.T
        moving /= fit.gain[:, None]
        pulls = product(fit.residuals, self.whitening.T)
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
        gradient[OFFSET] += firmness * fit.terms[OFFSET]
        hessian[OFFSET, OFFSET] += firmness
        return gradient, hessian


def quantile(values: Values, share: float = 0.5) -> float:
    """Return the median, or another quantile. NumPy's own take ten times as long on so few."""
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def solve(matrix: Values, vector: Values) -> Values:
    """Solve for each row of `vector`. The terms have any units, and some may mean nothing."""
    scales = np.sqrt(np.abs(np.diag(matrix))) + 1e-30
    even = matrix / scales / scales[:, None] + 1e-9 * np.eye(len(scales))
    return np.asarray(np.linalg.solve(even, (vector / scales).T).T / scales)
