"""The rules by which `--match-light` takes up, follows and drops a correction."""

import math

import numpy as np

from ...formats.run.light import Light
from ...formats.text.values import Values
from .estimator import Estimate, Estimator
from .watch import harm_left

_FOLLOWING = 0.6  # of the way to an estimate that other ground could account for
_PLAIN = 3.0  # times an estimate's doubt: a change that is matched even if it is harmless
_DISSENT = 0.17  # the share of pixels, beyond chance, that may fit a new light worse than the old
_MIN_PIXELS, _AGAINST = 32, 0.8
_CLEARLY_WORSE = 4.0  # in the logarithm of a pixel's likelihood
_DIGITS = 5


def next_light(estimator: Estimator, pixels: Values, estimate: Estimate, applied: Light) -> Light:
    """Return the light to take out from now on."""
    distance = estimator.distance(estimate, applied)
    unchanged = Light.unchanged(len(applied.gain))
    is_harmful = harm_left(estimator, estimate, applied) >= 1
    if applied.is_unchanged and not (is_harmful or distance > _PLAIN * estimate.doubt):
        return applied
    # Under a cloud's edge the estimate suits one part, or none, and would spoil the rest.
    agreeing = np.mean(estimator.costs(pixels, estimate.light) <= estimator.costs(pixels, applied))
    by_chance = (1 + math.erf(distance / 2 / math.sqrt(2))) / 2
    if agreeing < by_chance - _DISSENT:
        return applied
    if estimator.distance(estimate, unchanged) < estimate.doubt < distance + estimate.doubt / 2:
        return unchanged
    # The stranger the ground, the less it is followed.
    share = 1 if distance > estimate.doubt else _FOLLOWING / max(estimate.doubt, 1) ** 2
    gain = applied.gain + share * (estimate.light.gain - applied.gain)
    offset = applied.offset + share * (estimate.light.offset - applied.offset)
    return Light(significant(gain), float(significant(np.array([offset]))[0]))


def has_passed(estimator: Estimator, pixels: Values, applied: Light) -> bool:
    """Tell whether nearly all of the latest pixels fit far better with no correction at all."""
    if applied.is_unchanged or len(pixels) < _MIN_PIXELS:
        return False
    costs = estimator.costs(pixels, applied)
    if np.median(costs) < estimator.usual_cost(applied) + _CLEARLY_WORSE:
        return False  # nothing could fit them far better
    without = estimator.costs(pixels, Light.unchanged(len(applied.gain)))
    return bool(np.mean(costs > without + _CLEARLY_WORSE) >= _AGAINST)


def significant(values: Values) -> Values:
    """Round to the digits that light.jsonl keeps."""
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])
