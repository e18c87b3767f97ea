"""Fits a sensor profile from reference frames and panels."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ...formats.cubes.opening import Cube, open_cube
from ...formats.errors import SwathError
from ...formats.model.folder import Model, open_model
from ...formats.new_file import check_new
from ...formats.paths import PathLike
from ...formats.sensor.profile import SensorProfile, save_profile
from ...formats.sensor.spectrum import read_spectrum
from .frames import FrameStatistics, Mask, average, bad_in_dark, bad_in_response
from .panels import Panel, empirical_line, measure
from .references import check_compatible, reference_lines
from .resampling import Doubles, resampling_weights

log = logging.getLogger(__name__)

MAX_SATURATED_WHITE = 0.02  # of its pixels; a few stuck ones are repaired


def calibrate(
    output: PathLike,
    *,
    model: PathLike | Model | None = None,
    like: PathLike | None = None,
    camera: PathLike | None = None,
    dark: PathLike | None = None,
    white: PathLike | None = None,
    white_value: float | PathLike | None = None,
    gain: PathLike | None = None,
    panels: Sequence[Panel] = (),
    scale: float | None = None,
    bandwidth: float | None = None,
    saturation: float | None = None,
    dark_lines: tuple[int, int] | None = None,
    white_lines: tuple[int, int] | None = None,
) -> SensorProfile:
    """Fit and return a sensor profile: how a camera's raw lines become a model's input.

    Args:
        output: A new .npz file.
        model: A MODEL folder, to whose wavelengths the bands are resampled.
        like: A cube whose wavelengths to use, if the model lists none.
        camera: Any of the camera's cubes, for its wavelengths and bad bands.
        dark: Lines recorded with the shutter closed.
        white: Lines of a uniform target that fills the slit.
        white_value: That target's value (1), or a file with its spectrum.
        gain: A cube with a factor for each detector pixel, in place of `white`.
        panels: Two or more, for an empirical line.
        scale: What a value of 1 was in the model's training data, such as 10000.
        bandwidth: Nanometres that each output band averages; by default the bands' spacing.
        saturation: The raw count at which the camera saturates.
        dark_lines: The (start, stop) of the lines of `dark` to use, from 0 and without the stop.
        white_lines: Likewise, of `white`.

    Raises:
        SwathError: `output` exists, nothing describes the camera, or the inputs do not agree.
    """
    check_new(Path(output))
    _check_arguments(output, white, white_value, gain, panels, scale)
    for option, lines, frames in (("dark", dark_lines, dark), ("white", white_lines, white)):
        if lines and not frames:
            cause = f"--{option}-lines are lines of a cube"
            raise SwathError(output, cause, f"Give --{option} too.")
    target = model if model is None or isinstance(model, Model) else open_model(model)
    with ExitStack() as stack:
        paths = [camera, dark, white, gain, *(panel.cube for panel in panels)]
        opened = [None if path is None else stack.enter_context(open_cube(path)) for path in paths]
        cubes = [cube for cube in opened if cube is not None]
        if not cubes:
            fix = "Give --dark, --white, --gain or --panel, or any of its cubes as --camera."
            raise SwathError(output, "nothing describes the camera", fix)
        camera_nm = _common_wavelengths(cubes)
        camera_cube, dark_cube, white_cube, gain_cube, *panel_cubes = opened
        recordings = [cube for cube in (dark_cube, white_cube, *panel_cubes) if cube]
        check_compatible(recordings, camera_cube)
        dark_frame = _reference(dark_cube, dark_lines, dark=True)
        white_frame = _reference(white_cube, white_lines, dark=False)
        offsets, gains = _flat_field(cubes[0], dark_frame, white_frame, gain_cube, saturation)
        good = _good_bands(gains, cubes)
        weights, output_nm = _spectral_map(cubes[0], camera_nm, good, target, like, bandwidth)

        def known(value: float | PathLike) -> Doubles:
            return _value_per_band(value, output_nm, len(weights)) * (scale or 1)

        values = [known(panel.value) for panel in panels]
        factor = known(1.0 if white_value is None else white_value)
        if (factor <= 0).any():
            raise SwathError(
                white, "its value must be above 0 in every band", "Check --white-value."
            )
        if target and scale is None and (white or panels):
            _check_units(target, float(np.max(values or factor)))
        profile = SensorProfile(
            dark=offsets.astype(np.float32),
            gain=gains.astype(np.float32),
            weights=(weights * factor[:, None]).astype(np.float32),
            offset=np.zeros(len(weights), np.float32),
            camera_nm=camera_nm,
            output_nm=output_nm,
            saturation=saturation,
            # The last is the one that sets the units: a panel's cube, or else the white frames.
            exposure=recordings[-1].exposure if recordings else None,
        )
        if panels:
            pairs = zip(panels, cubes[-len(panels) :], strict=True)
            measured = [
                measure(p, cube, profile, _saturation_level(cube, saturation)) for p, cube in pairs
            ]
            profile = empirical_line(profile, measured, values, panels[0].cube)
    save_profile(profile, output)
    return profile


def _check_arguments(
    output: PathLike,
    white: object,
    white_value: object,
    gain: object,
    panels: Sequence[Panel],
    scale: float | None,
) -> None:
    if white and gain:
        raise SwathError(output, "a white and a gain frame do the same job", "Give one of them.")
    if white_value is not None and not white:
        raise SwathError(output, "--white-value describes a white frame", "Give --white too.")
    if len(panels) == 1:
        raise SwathError(output, "one panel cannot fix a line", "Give two or more panels.")
    if scale is not None and not 0 < scale < math.inf:
        raise SwathError(output, f"the scale is {scale}", "Give a number above 0.")


def _common_wavelengths(cubes: Sequence[Cube]) -> Doubles | None:
    """Check that the cubes come from one camera, and return its wavelengths."""
    first = cubes[0]
    fix = "Record all frames with the same camera, binning and window."
    for cube in cubes:
        if (cube.bands, cube.samples) != (first.bands, first.samples):
            cause = f"has {cube.samples} samples x {cube.bands} bands, but {first.path} has"
            raise SwathError(cube.path, f"{cause} {first.samples} x {first.bands}", fix)
    listed = [(cube.path, np.array(cube.wavelengths_nm)) for cube in cubes if cube.wavelengths_nm]
    for path, nm in listed:
        if not np.allclose(nm, listed[0][1], rtol=0, atol=1):
            raise SwathError(path, f"has other wavelengths than {listed[0][0]}", fix)
    return listed[0][1] if listed else None


def _saturation_level(cube: Cube, saturation: float | None) -> float:
    return saturation or (math.inf if cube.dtype.kind == "f" else np.iinfo(cube.dtype).max)


def _reference(
    cube: Cube | None, lines: tuple[int, int] | None, *, dark: bool
) -> FrameStatistics | None:
    return average(cube, reference_lines(cube, lines, dark=dark)) if cube else None


def _flat_field(
    camera: Cube,
    dark: FrameStatistics | None,
    white: FrameStatistics | None,
    gain: Cube | None,
    saturation: float | None,
) -> tuple[Doubles, Doubles]:
    """Return each pixel's dark level and gain; a bad pixel's gain is 0."""
    shape = (camera.bands, camera.samples)
    level = np.zeros(shape)
    gains = np.ones(shape)
    bad = np.zeros(shape, bool)
    if dark:
        level = dark.mean
        bad = bad_in_dark(dark)
    if white:
        response = white.mean - level
        full = white.peak >= _saturation_level(white.cube, saturation)
        if full.mean() > MAX_SATURATED_WHITE:
            cause = f"{full.mean():.0%} of its pixels are saturated"
            raise SwathError(white.cube.path, cause, "Record it again with less light.")
        if np.median(response) <= 0:
            fix = "Check that --dark and --white are not swapped."
            raise SwathError(white.cube.path, "is no brighter than the dark level", fix)
        bad |= white.missing | full | bad_in_response(response)
        gains = 1 / np.where(bad, 1, response)
    elif gain:
        gains = average(gain, range(gain.lines)).mean
        if gain.scaling:
            log.warning("%s: applying %s, as it declares", gain.path, gain.scaling)
            gains = (gains.T * gain.scaling.gain + gain.scaling.offset).T * (gains != 0)
        bad |= gains <= 0
    return level, np.where(bad, 0, gains)


def _good_bands(gains: Doubles, cubes: Sequence[Cube]) -> Mask:
    good = np.asarray((gains != 0).mean(axis=1) > 0.5)
    if not good.all():
        log.warning("leaving out %d bands in which most pixels are bad", np.count_nonzero(~good))
    for cube in cubes:
        good[list(cube.bad_bands)] = False
    return good


def _spectral_map(
    camera: Cube,
    camera_nm: Doubles | None,
    good: Mask,
    model: Model | None,
    like: PathLike | None,
    bandwidth: float | None,
) -> tuple[Doubles, Doubles | None]:
    """Return the resampling weights and the wavelengths they lead to."""
    wanted = model.wavelengths_nm if model else None
    if like is not None:
        with open_cube(like) as cube:
            wanted = cube.wavelengths_nm
        if wanted is None:
            raise SwathError(like, "lists no wavelengths", "Name a cube whose header does.")
        if model and len(wanted) != model.bands:
            cause = f"has {len(wanted)} bands, but the model takes {model.bands}"
            raise SwathError(like, cause, "Name a cube that the model was trained on.")
    if wanted is not None and camera_nm is not None:
        output_nm = np.array(wanted, float)
        return resampling_weights(camera_nm, output_nm, good, bandwidth, camera.path), output_nm
    if wanted is not None and len(wanted) != camera.bands:
        cause = f"lists no wavelengths, so its {camera.bands} bands cannot become {len(wanted)}"
        raise SwathError(camera.path, cause, "Add them to its header, or give --camera.")
    if model and model.bands != camera.bands:
        cause = f"lists no wavelengths, so {camera.bands} bands cannot become its {model.bands}"
        raise SwathError(model.folder, cause, "Name a cube it was trained on with --like.")
    return _keep_bands(good, camera.path), camera_nm


def _keep_bands(good: Mask, subject: object) -> Doubles:
    """Return weights that leave good bands as they are and interpolate the others."""
    usable = np.flatnonzero(good)
    if len(usable) == 0:
        raise SwathError(subject, "has no good band", "Check the frames and the bad-band list.")
    position = np.interp(np.arange(len(good)), usable, np.arange(len(usable)))
    weights = np.zeros((len(good), len(good)))
    weights[:, usable] = np.maximum(1 - np.abs(np.arange(len(usable)) - position[:, None]), 0)
    return weights


def _value_per_band(value: float | PathLike, output_nm: Doubles | None, bands: int) -> Doubles:
    if isinstance(value, int | float):
        if not math.isfinite(value):
            raise SwathError(value, "is not a value a target can have", "Give a finite number.")
        return np.full(bands, float(value))
    if output_nm is None:
        fix = "Add wavelengths to the camera's header, or give one number."
        raise SwathError(value, "is a spectrum, but the bands have no wavelengths", fix)
    nm, values = read_spectrum(value)
    good = np.ones(len(nm), bool)
    return resampling_weights(nm, output_nm, good, bandwidth=None, subject=value) @ values


def _check_units(model: Model, highest: float) -> None:
    """Refuse reflectance from 0 to 1 for a model of scaled integers, to which it looks black."""
    normalisation = model.normalisation
    expected = normalisation.scale or max(normalisation.mean or (0,))
    if model.calibrated_range:
        expected = max(model.calibrated_range[1])
    if expected > 10 * highest:
        raise SwathError(
            model.folder,
            f"takes values up to about {expected:g}, but the brightest reference is {highest:g}",
            "Say with --scale what a reflectance of 1 was in its training data, often 10000.",
        )
