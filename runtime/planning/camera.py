"""What a plan knows of the camera, and whether it fits the sensor profile and the model."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.map_info import MapInfo
from ...formats.cubes.region import Region
from ...formats.cubes.wavelengths import band_names
from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.model.spectra import KnownSpectra
from ...formats.run.recording import recorded_saturation, was_live
from ...formats.sensor.profile import SensorProfile, exposure_difference
from ..sources import Source

log = logging.getLogger(__name__)

SAME_WAVELENGTH_NM = 2.0
_NEW_PROFILE = "Make a profile for this camera and model with swath calibrate."


@dataclass(frozen=True)
class Camera:
    """What is known of the raw lines."""

    name: str
    samples: int
    bands: int
    dtype: np.dtype[Any]
    wavelengths_nm: Sequence[float] | None = None
    ignore_value: float | None = None
    bad_bands: tuple[int, ...] = ()
    map_info: MapInfo | None = None
    lines: int | None = None
    exposure: Mapping[str, float] | None = None
    saturation: float | None = None
    region: Region | None = None
    paced: bool = False
    """Whether lines come at a camera's pace, so that latency counts before throughput."""
    any_width: bool = False
    """Whether it stands for a folder of images, each of which has a width of its own."""


def camera_of(source: Source, line_rate: float | None = None) -> Camera:
    """Describe an open source. `line_rate` is that at which a file is played."""
    return Camera(
        name=source.name,
        samples=source.samples,
        bands=source.bands,
        dtype=source.dtype,
        wavelengths_nm=source.wavelengths_nm,
        ignore_value=source.ignore_value,
        bad_bands=source.bad_bands,
        map_info=source.map_info,
        lines=source.lines,
        exposure=source.exposure,
        saturation=source.saturation or recorded_saturation(source.path),
        region=source.region,
        # A flight's recording counts, since the rows beside a gap depend on the strip.
        paced=source.path is None or line_rate is not None or was_live(source.path),
    )


def profile_for(camera: Camera, profile: SensorProfile | None) -> SensorProfile | None:
    """Cut a profile of the whole slit to the samples that are read."""
    region = camera.region
    if not (profile and region and profile.samples == region.whole[1]):
        return profile
    across = np.s_[:, region.slices[1]]
    try:
        return replace(profile, dark=profile.dark[across].copy(), gain=profile.gain[across].copy())
    except ValueError as error:
        raise SwathError(camera.name, f"in {region}, {error}", "Widen --samples.") from None


def check_fit(
    model: Model, camera: Camera, profile: SensorProfile | None, spectra: KnownSpectra | None = None
) -> None:
    if camera.dtype.kind not in "uif":
        raise SwathError(camera.name, f"holds {camera.dtype} values", "Give integers or floats.")
    if profile is None:
        if camera.bands != model.bands:
            cause = f"has {camera.bands} bands, but the model {model.folder} takes {model.bands}"
            fix = "Make a sensor profile that resamples them (swath calibrate) and pass --profile."
            raise SwathError(camera.name, cause, fix)
        if difference := wavelength_difference(camera.wavelengths_nm, model.wavelengths_nm):
            message = "%s: its wavelengths are not the model's (%s); a sensor profile can resample"
            log.warning(message, camera.name, difference)
        if used := sorted(set(camera.bad_bands) - (spectra.unused_bands if spectra else set())):
            names = band_names(used, camera.wavelengths_nm or model.wavelengths_nm)
            message = "%s: the model %s %s, which the cube marks as bad, so classes may be wrong"
            log.warning(message, camera.name, "uses" if spectra else "takes", names)
        return
    check_profile(camera, profile)
    if profile.output_bands != model.bands:
        cause = f"takes {model.bands} bands, but the profile gives {profile.output_bands}"
        raise SwathError(model.folder, cause, _NEW_PROFILE)
    if difference := wavelength_difference(model.wavelengths_nm, profile.output_nm):
        raise SwathError(
            model.folder, f"its wavelengths are not the profile's ({difference})", _NEW_PROFILE
        )


def check_profile(camera: Camera, profile: SensorProfile) -> None:
    """Raise SwathError if the profile is another camera's, and warn of lesser differences."""
    if (camera.samples, camera.bands) != (profile.samples, profile.bands):
        cause = f"has {camera.samples} samples x {camera.bands} bands, but the profile is for"
        raise SwathError(camera.name, f"{cause} {profile.samples} x {profile.bands}", _NEW_PROFILE)
    if difference := wavelength_difference(camera.wavelengths_nm, profile.camera_nm):
        raise SwathError(
            camera.name, f"its wavelengths are not the profile's ({difference})", _NEW_PROFILE
        )
    if difference := exposure_difference(camera.exposure or {}, profile.exposure or {}):
        message = "%s: its exposure is not the profile's (%s), so every value will be off"
        log.warning(message, camera.name, difference)
    if used := sorted(set(camera.bad_bands) & set(profile.used_bands.tolist())):
        message = (
            "%s: the profile uses %d bands that it marks as bad (%s); calibrate with --camera %s"
        )
        log.warning(
            message, camera.name, len(used), band_names(used, camera.wavelengths_nm), camera.name
        )


def wavelength_difference(
    ours: Sequence[float] | None, theirs: Sequence[float] | NDArray[np.float64] | None
) -> str | None:
    if ours is None or theirs is None:
        return None
    band = int(np.abs(np.subtract(ours, theirs)).argmax())
    if abs(ours[band] - theirs[band]) <= SAME_WAVELENGTH_NM:
        return None
    return f"band {band} is at {ours[band]:g} nm, not {theirs[band]:g}"
