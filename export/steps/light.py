"""What a MODEL learns of its light: its spectra, its tolerance, and the range that follows."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...calib.light.comparing import other_light_in
from ...calib.light.sampling import describe_cubes
from ...calib.light.tolerance import bearable_extremes, measure_tolerance, within_int8_range
from ...formats.cubes.opening import open_input
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.model.spectra import KnownSpectra, write_spectra
from ...formats.normalisation import Floats
from ...formats.paths import PathLike
from ...runtime.light.changes import BandAxis, Change
from ...runtime.planning.camera import wavelength_difference
from .build import Build

log = logging.getLogger(__name__)

_MAX_MACS, _MAX_PIXELS = 4e9, 1 << 15  # of the windows that each change is tried on
_OTHER_BAND_NM = 50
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
    has_its_bands = _has_its_bands(build.model, cubes, in_int8)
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

        is_own_light = not own or (has_its_bands and _is_in_light_of(own, axis, windows, cubes[0]))
        if is_own_light or not spectra.tolerance:
            tolerance = measure_tolerance(lambda change: share_changed(changed(change)), axis)
            spectra = replace(spectra, tolerance=tolerance)
    build.spectra = spectra


def _is_in_light_of(
    spectra: KnownSpectra, axis: BandAxis, windows: Sequence[Floats], subject: object
) -> bool:
    """Warn and return False if the calibration data is in a light that harms the network."""
    found = other_light_in(np.reshape(windows, (-1, len(spectra.groups))), spectra, axis)
    if found and found.is_harmful:
        log.warning("%s: %s", subject, found.cause)
    return not (found and found.is_harmful)


def _has_its_bands(model: Model, cubes: Sequence[PathLike], in_int8: bool) -> bool:
    """Warn and return False if a cube's wavelengths are not the model's.

    Raises SwathError if INT8 would be calibrated on other bands altogether.
    """
    for path in cubes if model.wavelengths_nm else ():
        with open_input(path) as cube:
            theirs = cube.wavelengths_nm if cube.bands == model.bands else None
        if theirs and (difference := wavelength_difference(theirs, model.wavelengths_nm)):
            cause = f"its wavelengths are not the network's ({difference})"
            gap = np.abs(np.subtract(theirs, model.wavelengths_nm or ())).max()
            if in_int8 and gap > _OTHER_BAND_NM:
                fix = "Bring it to the network's bands with --profile (see swath calibrate)."
                raise SwathError(path, cause, fix)
            log.warning("%s: %s", path, cause)
            return False
    return True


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
