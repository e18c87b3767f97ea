"""Whether some other light is enough to harm a model, and how to say what it is."""

import math
from dataclasses import dataclass

import numpy as np

from ...formats.model.spectra import HARMFUL_SHARE, KnownSpectra, Tolerance
from ...formats.text.values import Values
from .changes import BandAxis

_WORTH_NAMING = 0.4  # of the tolerance
_OTHER_UNITS = 10  # times the light


@dataclass(frozen=True)
class Difference:
    """How the light differs from the model's, in `Tolerance`'s units. `shaded` is a share."""

    gain: float = 0
    tilt: float = 0
    curve: float = 0
    shift: float = 0
    rough_shift: float = 0
    shaded: float = 0
    uneven: float = 0


def difference_of(gain: Values, spectra: KnownSpectra, axis: BandAxis) -> Difference:
    """Split each band's `gain` into a level, a tilt and what is left."""
    used = spectra.groups >= 0
    shapes = np.transpose([np.ones(used.sum()), axis.position[used]])
    level, slope = terms = np.linalg.lstsq(shapes, gain[used], rcond=None)[0]
    level = max(level, gain[used].min())
    return Difference(math.log(level), slope / level, np.std(gain[used] - shapes @ terms) / level)


def _tolerance(spectra: KnownSpectra, axis: BandAxis) -> Tolerance:
    """Return the measured tolerance or, if there is none, a guess."""
    usual = 0.1, 0.1
    return spectra.tolerance or Tolerance(usual, usual, usual, (axis.spacing / 5,) * 2, shadow=0.5)


def _parts(difference: Difference, tolerance: Tolerance) -> dict[str, float]:
    """Return each part of a difference as a multiple of what the model bears."""
    parts = {}
    for name in "gain", "tilt", "shift":
        amount = getattr(difference, name)
        parts[name] = abs(amount) / getattr(tolerance, name)[bool(amount > 0)]
    return parts | {
        "curve": difference.curve / min(tolerance.curve),
        "rough_shift": difference.rough_shift / min(tolerance.shift),
        "uneven": difference.uneven / min(tolerance.gain),
        "shaded": difference.shaded * tolerance.shadow / HARMFUL_SHARE,
    }


def harm_of(difference: Difference, spectra: KnownSpectra, axis: BandAxis) -> float:
    """Return the size of a difference, of which 1 changes `HARMFUL_SHARE` of the answer."""
    return math.hypot(*_parts(difference, _tolerance(spectra, axis)).values())


def in_words(difference: Difference, spectra: KnownSpectra, axis: BandAxis) -> str:
    """Name the parts of a difference that matter most."""
    gain, tilt, shift = difference.gain, difference.tilt, difference.shift
    rounded = float(f"{abs(shift):.2g}")
    words = {
        "gain": _brightness(gain),
        "tilt": f"it is tilted by {_percent(tilt)} towards the {'long' if tilt > 0 else 'short'} "
        "wavelengths",
        "curve": f"it bends by {_percent(difference.curve)} over the spectrum",
        "shift": f"the bands lie about {rounded:g} {axis.unit} "
        + ("longer" if shift > 0 else "shorter"),
        "rough_shift": "single bands differ, as after a shift or over unknown ground",
        "uneven": f"it varies by about {_percent(difference.uneven)} across the track",
        "shaded": f"{difference.shaded:.0%} of the ground is lit otherwise than the rest",
    }
    parts = _parts(difference, _tolerance(spectra, axis))
    least = min(_WORTH_NAMING, max(parts.values()))
    return ", and ".join(text for name, text in words.items() if parts[name] >= least)


def _percent(share: float) -> str:
    return f"{abs(share):.{int(abs(share) < 0.01)}%}"


def _brightness(gain: float) -> str:
    way = "brighter" if gain > 0 else "darker"
    if abs(gain) > math.log(_OTHER_UNITS):
        return f"it is {math.exp(abs(gain)):,.0f} times {way}, as if in other units"
    return f"it is {_percent(math.expm1(gain))} {way}"
