"""The sensor profile: how one camera's raw lines become a model's bands, in the model's units."""

import hashlib
import math
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError, check_version, first_line
from ..new_file import new_file
from ..normalisation import Floats
from ..paths import PathLike

FORMAT_VERSION = 1
MAX_BYTES = 1 << 30
_EXPOSURE = "exposure "
_SAME_EXPOSURE = 0.005  # cameras round it to their clock
_REPAIR = "Copy it again, or make it anew with swath calibrate."


@dataclass(frozen=True, eq=False)
class SensorProfile:
    """`weights @ repair((raw - dark) * gain) + offset`, for a raw line `[bands, samples]`."""

    dark: Floats
    """`[bands, samples]`, in raw counts."""
    gain: Floats
    """`[bands, samples]`. 0 marks a bad pixel, which is interpolated along the slit."""
    weights: Floats
    """`[output bands, bands]`. A band that no output uses is never read."""
    offset: Floats
    """`[output bands]`."""
    camera_nm: NDArray[np.float64] | None = None
    output_nm: NDArray[np.float64] | None = None
    saturation: float | None = None
    """The raw count at which the detector is full."""
    exposure: Mapping[str, float] | None = None
    """The camera's settings for the reference frames, as `Cube.exposure` gives them."""

    def __post_init__(self) -> None:
        if self.dark.ndim != 2 or self.offset.ndim != 1 or 0 in self.dark.shape + self.offset.shape:
            raise ValueError("dark must be [bands, samples] and offset [output bands]")
        shapes = {
            "dark": self.dark.shape,
            "gain": self.dark.shape,
            "weights": (self.output_bands, self.bands),
            "offset": (self.output_bands,),
            "camera_nm": (self.bands,),
            "output_nm": (self.output_bands,),
        }
        for name, shape in shapes.items():
            array = getattr(self, name)
            if array is not None and (array.shape != shape or not np.isfinite(array).all()):
                raise ValueError(f"{name} must hold finite numbers in the shape {shape}")
        if not self.weights.any(axis=1).all():
            raise ValueError("an output band uses none of the camera's bands")
        if not self.gain[self.used_bands].any(axis=1).all():
            raise ValueError("a band in use has no good pixel")
        if self.saturation is not None and not 0 < self.saturation < math.inf:
            raise ValueError("the saturation level must be a positive number")

    @property
    def bands(self) -> int:
        return int(self.dark.shape[0])

    @property
    def samples(self) -> int:
        return int(self.dark.shape[1])

    @property
    def output_bands(self) -> int:
        return len(self.offset)

    @property
    def used_bands(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.weights.any(axis=0))

    @property
    def seen(self) -> NDArray[np.bool_]:
        """`[bands, samples]`: the good pixels of the bands in use."""
        return np.asarray((self.gain != 0) & self.weights.any(axis=0).reshape(-1, 1))

    @property
    def bad_pixels(self) -> int:
        return int(np.count_nonzero(self.gain[self.used_bands] == 0))

    def arrays(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        exposure = values.pop("exposure") or {}
        values |= {_EXPOSURE + name: value for name, value in exposure.items()}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    def digest(self) -> str:
        digest = hashlib.sha256()
        for name, array in self.arrays().items():
            digest.update(f"{name}{array.shape}".encode() + array.astype("<f8").tobytes())
        return digest.hexdigest()


def exposure_difference(ours: Mapping[str, float], theirs: Mapping[str, float]) -> str:
    """Describe the settings that both give and that differ; empty if there are none."""
    pairs = ((name, value, theirs.get(name, value)) for name, value in ours.items())
    return ", ".join(
        f"{name} is {value:g}, not {other:g}"
        for name, value, other in pairs
        if not math.isclose(value, other, rel_tol=_SAME_EXPOSURE)
    )


def save_profile(profile: SensorProfile, path: PathLike) -> None:
    """Write a new file; an existing one is refused."""
    with new_file(Path(path)) as file:
        np.savez(file, swath_sensor_profile=FORMAT_VERSION, **profile.arrays())


def open_profile(path: PathLike) -> SensorProfile:
    if not Path(path).is_file():
        raise SwathError(path, "is not a file", "Name a profile that swath calibrate wrote.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MB")
        with np.load(path, allow_pickle=False) as data:
            check_version(path, int(data["swath_sensor_profile"]), FORMAT_VERSION)
            return _parse(data)
    except (
        zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, MemoryError,
        NotImplementedError,
    ) as error:  # fmt: skip
        cause = f"is not a sensor profile, or is damaged: {first_line(error)}"
        raise SwathError(path, cause, _REPAIR) from error


def _parse(data: Any) -> SensorProfile:
    def floats(name: str) -> Floats:
        return np.ascontiguousarray(data[name], np.float32)

    return SensorProfile(
        dark=floats("dark"),
        gain=floats("gain"),
        weights=floats("weights"),
        offset=floats("offset"),
        camera_nm=data["camera_nm"].astype(float) if "camera_nm" in data else None,
        output_nm=data["output_nm"].astype(float) if "output_nm" in data else None,
        saturation=float(data["saturation"]) if "saturation" in data else None,
        exposure={
            name.removeprefix(_EXPOSURE): float(data[name])
            for name in data
            if name.startswith(_EXPOSURE)
        },
    )
