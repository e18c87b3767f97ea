"""The camera that a benchmark plays: its raw lines, its sensor profile and its recording."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...cpp_ext.ingest.reference import NumpyIngest
from ...formats.cubes.envi import cube_fields, write_cube, write_header
from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError
from ...formats.limits import check_geometry
from ...formats.model.encoding import unchanged_encoding
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.sensor.profile import SensorProfile, open_profile
from ...runtime.pipeline.ingest_setup import plan_ingest
from ...runtime.planning.camera import Camera, check_fit
from ..soak_camera import make_camera
from .workload import keep_pattern, pattern, period, synthetic_lines

_CAMERA = "the camera"
_COUNTS = np.dtype(np.uint16)


@dataclass(frozen=True, eq=False)
class Load:
    """What goes through the pipeline at one width."""

    model: Model
    folder: Path
    """For scratch files."""
    samples: int
    raw: NDArray[Any] | None = None
    """`[lines, bands, samples]`, played in a loop. None for noise in the model's own bands."""
    wavelengths_nm: Sequence[float] | None = None
    profile: Path | None = None
    record: bool = False

    def lines(self) -> NDArray[Any]:
        """Return the raw lines that a flight repeats."""
        return pattern(self.model, self.folder, self.samples) if self.raw is None else self.raw

    def cube_file(self, lines: int) -> Path:
        """Return a BIL cube of that many lines, written on first use and never whole in memory."""
        header = self.folder / f"{lines}x{self.samples}.hdr"
        if header.exists():
            return header
        if self.raw is None:  # each line is the one before, moved by a sample
            wide = synthetic_lines(self.model, 1, self.samples + lines - 1)[0]
            cube = sliding_window_view(wide, self.samples, 1).swapaxes(0, 1)
            return write_cube(header, cube, self.wavelengths_nm)
        with header.with_suffix(".img").open("wb") as file:
            for line in itertools.islice(itertools.cycle(self.raw), lines):
                file.write(line.tobytes())
        fields = cube_fields(
            self.samples, self.raw.shape[1], self.raw.dtype, self.wavelengths_nm, None
        )
        write_header(header, {"lines": lines} | fields)
        return header


def open_load(
    model: Model,
    folder: Path,
    samples: int,
    *,
    bands: int | None = None,
    profile: PathLike | None = None,
    data: PathLike | None = None,
    record: bool = False,
) -> Load:
    """Check the camera, the profile and the model as `swath run` does, and make the raw lines.

    A camera with other `bands` than the model's, and neither `profile` nor `data`, is simulated
    together with a profile that fits it.
    """
    sensor = open_profile(profile) if profile else None
    bands_now = bands or (sensor.bands if sensor else model.bands)
    check_geometry(_CAMERA, 1, samples, bands_now, _COUNTS.itemsize)
    load = Load(model, folder, samples, wavelengths_nm=model.wavelengths_nm, record=record)
    if profile and sensor:
        check_fit(model, Camera(_CAMERA, samples, bands_now, _COUNTS), sensor)
        camera_nm = None if sensor.camera_nm is None else sensor.camera_nm.tolist()
        load = replace(load, wavelengths_nm=camera_nm, profile=Path(profile).resolve())
    if data:
        return replace(load, raw=_real_lines(load, data, bands, sensor))
    if sensor:
        return replace(load, raw=_raw_noise(model, sensor))
    return load if bands_now == model.bands else _simulated(load, bands_now)


def _real_lines(
    load: Load, data: PathLike, bands: int | None, sensor: SensorProfile | None
) -> NDArray[Any]:
    """Read a cube's first lines. Without a profile they are cut or repeated to the width."""
    model = load.model
    with open_cube(data) as cube:
        if bands not in (None, cube.bands):
            cause = f"has {cube.bands} bands, and --bands says {bands}"
            raise SwathError(data, cause, "Leave out --bands.")
        camera = Camera(str(data), cube.samples, cube.bands, cube.dtype, cube.wavelengths_nm)
        check_fit(model, camera, sensor)
        lines = cube.read(0, period(model))
    rows = np.arange(period(model)) % len(lines)
    columns = np.arange(load.samples) % lines.shape[2]
    raw: NDArray[Any] = lines[rows].take(columns, 2)
    keep_pattern(load.folder, _calibrated(model, camera, sensor, raw) if sensor else raw)
    return raw


def _calibrated(
    model: Model, camera: Camera, sensor: SensorProfile, raw: NDArray[Any]
) -> NDArray[Any]:
    """Return the lines in the model's bands and units, for the passes that leave ingest out."""
    unchanged = unchanged_encoding(model.bands)
    values = np.empty((len(raw), camera.samples, model.bands), np.float32)
    valid = np.empty(values.shape[:2], bool)
    NumpyIngest(plan_ingest(model, unchanged, camera, sensor))(raw, values, valid)
    return values.swapaxes(1, 2)


def _raw_noise(model: Model, sensor: SensorProfile) -> NDArray[np.uint16]:
    """Return counts that the profile turns into noise within the model's range."""
    wanted = synthetic_lines(model, 4, sensor.samples) - sensor.offset[:, None]
    light = np.linalg.pinv(sensor.weights) @ wanted
    counts = np.divide(light, sensor.gain, out=np.zeros_like(light), where=sensor.gain != 0)
    highest = min(sensor.saturation or np.inf, np.iinfo(_COUNTS).max) - 1
    raw: NDArray[np.uint16] = (counts + sensor.dark).round().clip(1, highest).astype(_COUNTS)
    return raw


def _simulated(load: Load, bands: int) -> Load:
    folder = load.folder / f"camera-{load.samples}"
    folder.mkdir()
    try:
        scene, profile = make_camera(load.model, folder, load.samples, bands)
    except SwathError as error:
        cause = f"a camera of {load.samples} samples x {bands} bands cannot be simulated"
        fix = "Give the camera's own --profile."
        raise SwathError("--bands", f"{cause}: {error.cause}", fix) from error
    with open_cube(scene) as cube:
        raw = cube.read(0, cube.lines)
        return replace(load, raw=raw, wavelengths_nm=cube.wavelengths_nm, profile=profile)
