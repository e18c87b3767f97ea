"""Says when the light is enough to harm the model, and when that has passed."""

from collections.abc import Callable
from dataclasses import replace

from ...formats.run.light import Light
from .estimator import Estimate, Estimator
from .harm import Difference, difference_of, harm_of, in_words

Listener = Callable[[str, int], None]
"""Takes a message, and the last of the lines that showed it."""

_PASSED = 0.7  # of the harm at which it warns
_USUAL, _MATCHED, _HARMFUL = range(3)


def harm_left(estimator: Estimator, estimate: Estimate, applied: Light) -> float:
    """Return the harm of the smooth change that remains once `applied` is taken out."""
    if estimator.distance(estimate, applied) <= estimate.doubt:
        return 0.0
    about = estimator.spectra, estimator.axis
    return harm_of(difference_of(estimate.light.gain / applied.gain, *about), *about)


class LightWatch:
    def __init__(
        self, estimator: Estimator, stated_shift: float, matching: bool, listener: Listener
    ) -> None:
        """`stated_shift` is how far the camera's own wavelengths are from the model's."""
        self._estimator = estimator
        self._about = estimator.spectra, estimator.axis
        self._stated_shift = stated_shift
        self._matching = matching
        self._listener = listener
        self._state = _USUAL
        self.lines_harmed = 0

    def review(self, lines: range, estimate: Estimate, applied: Light, whole: Light) -> None:
        """Judge `lines`, out of which `whole` was taken. `applied` is the matched part of that."""
        left = Difference()
        if smooth := harm_left(self._estimator, estimate, applied):
            left = difference_of(estimate.light.gain / applied.gain, *self._about)
        others = {"rough_shift": estimate.rough_shift, "shaded": estimate.shaded}
        others |= {"uneven": estimate.uneven, "shift": self._stated_shift}
        if abs(estimate.shift) > 3 * abs(self._stated_shift):
            others["shift"] = estimate.shift
        harm = (smooth**2 + harm_of(Difference(**others), *self._about) ** 2) ** 0.5
        taken = difference_of(whole.gain, *self._about)
        if harm >= (_PASSED if self._state == _HARMFUL else 1):
            self.lines_harmed += len(lines)
            self._enter(_HARMFUL, lines, self._warning(replace(left, **others), smooth >= harm / 2))
        elif harm_of(taken, *self._about) >= (_PASSED if self._state == _MATCHED else 1):
            words = in_words(taken, *self._about)
            self._enter(_MATCHED, lines, f"the light is matched to the model's: {words}")
        else:
            self._enter(_USUAL, lines, "the light is again as the model knows it")

    def _warning(self, difference: Difference, is_smooth: bool) -> str:
        if is_smooth and self._matching:
            remedy = "It is not matched until nearly all the ground shows it"
        elif is_smooth:
            remedy = "--match-light can undo that"
        elif difference.shaded:
            remedy = "Only a model that was trained for other light bears that"
        elif difference.uneven:
            remedy = "If that is the lens, a white frame in the sensor profile takes it out"
        else:
            remedy = "Check the camera's wavelengths; swath calibrate can resample them"
        words = in_words(difference, *self._about)
        return f"the light is not what the model knows, so classes may be wrong: {words}. {remedy}"

    def _enter(self, state: int, lines: range, message: str) -> None:
        if state != self._state:
            self._state = state
            self._listener(message, lines[-1])
