"""What a MODEL learns of its light: its spectra, its tolerance, and the range that follows."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...calib.light.sampling import describe_cubes
from ...calib.light.tolerance import bearable_extremes, measure_tolerance, within_int8_range
from ...formats.model.spectra import KnownSpectra, write_spectra
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...formats.run.light import Light
from ...runtime.light.changes import BandAxis, Change
from ...runtime.light.estimator import MIN_GROUPS, Estimator
from ...runtime.light.harm import difference_of, in_words
from ...runtime.light.watch import harm_left
from .build import Build

log = logging.getLogger(__name__)

_MAX_MACS, _MAX_PIXELS = 4e9, 1 << 15  # of the windows that each change is tried on
_COMPARED_PIXELS = 1000
_INT8_ROOM = 0.1  # of a band's range


def affordable(build: Build, windows: Sequence[Floats] | Floats) -> list[Floats]:
    """Return the first few of `windows`: as many as can be run under every change in seconds."""
    pixels = min(_MAX_MACS / max(build.model.macs_per_pixel, 1), _MAX_PIXELS)
    return list(windows[: max(int(pixels / build.model.tile**2), 1)])


def learn_light(
    build: Build,
    own: KnownSpectra | None,
    cubes: Sequence[PathLike],
    windows: Sequence[Floats],
    share_changed: Callable[[list[Floats]], float],
    in_int8: bool,
) -> None:
    """Describe the spectra of `cubes`, unless the checkpoint has its `own`, and try other light.

    `share_changed` runs the model on changed `windows`, and compares with its answer before.
    """
    spectra = own or (describe_cubes(cubes) if cubes else None)
    axis = BandAxis(build.model.bands, build.model.wavelengths_nm)
    build.trained_for_light = bool(own and own.tolerance and bearable_extremes(own.tolerance))
    if spectra and windows:
        dark = spectra.dark
        low, high = np.array(spectra.value_range, np.float32)
        room = _INT8_ROOM * (high - low) if in_int8 and not build.trained_for_light else np.inf
        lowest = np.minimum(np.min(windows, (0, 1, 2)), low) - room
        highest = np.maximum(np.max(windows, (0, 1, 2)), high) + room

        def changed(change: Change) -> list[Floats]:
            """Change the windows, and clip them about where INT8 will."""
            return [change.apply(each, axis, dark).clip(lowest, highest) for each in windows]

        is_own_light = not own or _is_in_light_of(own, axis, windows, cubes[0])
        if is_own_light or not spectra.tolerance:
            tolerance = measure_tolerance(lambda change: share_changed(changed(change)), axis)
            spectra = replace(spectra, tolerance=tolerance)
    build.spectra = spectra


def _is_in_light_of(
    spectra: KnownSpectra, axis: BandAxis, windows: Sequence[Floats], subject: object
) -> bool:
    """Warn and return False if the calibration data is in a light that harms the network."""
    if len(spectra.scatter) < MIN_GROUPS:
        return True
    every = np.reshape(windows, (-1, len(spectra.groups)))
    pixels = np.asarray(np.random.default_rng(0).choice(every, _COMPARED_PIXELS), np.float64)
    estimator = Estimator(spectra, axis)
    unchanged = Light.unchanged(pixels.shape[1])
    estimate = estimator.estimate(pixels, unchanged)
    if harm_left(estimator, estimate, unchanged) < 1:
        return True
    words = in_words(difference_of(estimate.light.gain, spectra, axis), spectra, axis)
    log.warning("%s: its light is not the one that the network was trained in: %s", subject, words)
    return False


def to_calibrate_on(build: Build, windows: Sequence[Floats] | Floats) -> list[Floats]:
    """Add other light for a network that was trained for it, which INT8 would otherwise clip."""
    return _with_bearable_light(build, windows) if build.trained_for_light else list(windows)


def _with_bearable_light(build: Build, windows: Sequence[Floats] | Floats) -> list[Floats]:
    """Return `windows`, and some of them again in the extremes of light that the model bears."""
    spectra = build.spectra
    if not (spectra and spectra.tolerance):
        return list(windows)
    axis = BandAxis(build.model.bands, build.model.wavelengths_nm)
    by_brightness = sorted(windows, key=lambda window: float(window.mean()))
    ends = by_brightness[:: max(len(windows) - 1, 1)]
    changes = bearable_extremes(spectra.tolerance)
    return [*windows, *(each.apply(end, axis, spectra.dark) for each in changes for end in ends)]


def store_light(build: Build, has_int8: bool) -> None:
    """Write the description. A MODEL without a calibrated range takes the description's."""
    if not (spectra := build.spectra):
        return
    if not build.model.calibrated_range:
        build.set_calibrated_range(_with_bearable_light(build, [np.array([spectra.value_range])]))
    if has_int8 and spectra.tolerance:
        spectra = replace(spectra, tolerance=within_int8_range(spectra.tolerance))
    write_spectra(build.model, spectra)
