"""HDF5 and NetCDF-4 cubes, such as NEON's, EMIT's and openhsi's, through h5py."""

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import SwathError, require
from ..cube import Cube, decoding
from ..map_info import MapInfo
from ..scaling import scaling_of
from .choice import choose, leaf, nanometres, wavelength_array
from .datasets import DatasetCube, datasets

_CUBE_NAMES = ("reflectance_data", "reflectance", "radiance", "datacube")
_ROLES = (
    r"y|lines?|rows?|down_?track|along_?track|lat(itude)?|northing|frames?|time",
    r"x|samples?|col(umn)?s?|a?cross_?track|lon(gitude)?|easting|pixels?",
    r"bands?|wavelengths?|wl|wvl|lambda|channels?|spectral",
)


def open_hdf5(path: Path, key: str | None, rank: int = 3) -> Cube:
    """Open array `key`; else the reflectance or radiance, or the only one of `rank` dimensions."""
    h5py = require("h5py", "files", path)
    with path.open("rb") as lead:
        if lead.read(3) == b"CDF":
            fix = "Convert it with: nccopy -k netCDF-4 IN.nc OUT.nc"
            raise SwathError(path, "is classic NetCDF, and Swath reads NetCDF-4", fix)
    with decoding(path, "HDF5 or NetCDF-4"), contextlib.ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r"))
        arrays = datasets(file)
        shapes = {name: data.shape for name, data in arrays.items() if data.dtype.kind in "buif"}
        name = choose(path, shapes, key, rank, _CUBE_NAMES)
        data = arrays[name]
        centres = wavelength_array(shapes, name, data.shape) if data.ndim == 3 else None
        axes = _axes(path, data, arrays[centres].size if centres else None)
        netcdf = "DIMENSION_LIST" in data.attrs
        cube = DatasetCube(path, "NetCDF" if netcdf else "HDF5", file, data, axes)
        if centres and arrays[centres].size == cube.bands:
            units = _text(_attribute(arrays[centres], "units", "Units"))
            cube.wavelengths_nm = nanometres(arrays[centres][()], units, path)
        _describe(cube, data, {leaf(name).lower(): each for name, each in arrays.items()})
        stack.pop_all()
    return cube


def _axes(path: Path, data: Any, bands: int | None) -> tuple[int, ...]:
    """Find the axes of lines, samples and bands: by name, else by the count of wavelengths."""
    names = [leaf(axis[0].name) if len(axis) else axis.label for axis in data.dims]
    if len(labels := _text(_attribute(data, "Dimension_Labels")).split(",")) == data.ndim:
        names = [label.strip() for label in labels]
    roles = [
        next((axis for axis, name in enumerate(names) if re.fullmatch(role, name, re.I)), None)
        for role in _ROLES[: data.ndim]
    ]
    if data.ndim == 3 and roles[2] is None:
        free = [axis for axis in (2, 0, 1) if axis not in roles]
        fitting = [axis for axis in free if data.shape[axis] == bands] or free
        if bands and len(fitting) > 1 and fitting[0] != 2:
            cause = f"has {bands} wavelengths, which fit two axes of its shape {data.shape}"
            raise SwathError(path, cause, "Name its dimensions y, x and band.")
        roles[2] = fitting[0]
    rest = (axis for axis in range(data.ndim) if axis not in roles)
    return tuple(next(rest) if axis is None else axis for axis in roles)


def _describe(cube: Cube, data: Any, beside: Mapping[str, Any]) -> None:
    def numbers(*names: str) -> list[float]:
        value = _attribute(data, *names)
        # By way of text, so that a float32 of 0.0001 stays 0.0001.
        return [] if value is None else [float(_text(item)) for item in np.ravel(value)]

    blank = numbers("_FillValue", "Data_Ignore_Value", "missing_value")
    cube.ignore_value = blank[0] if blank and not np.isnan(blank[0]) else None
    # The CF conventions multiply by scale_factor; NEON divides by Scale_Factor.
    divisor = (numbers("Scale_Factor") or [1])[0]
    cube.scaling = scaling_of(cube.bands, numbers("scale_factor"), numbers("add_offset"), divisor)
    if (good := beside.get("good_wavelengths")) is not None and good.size == cube.bands:
        cube.bad_bands = tuple(np.flatnonzero(good[()] == 0).tolist())
    # EMIT's geotransform is that of its lookup table, not of the cube, so it is left alone.
    keys = {"map info": "map_info", "coordinate system string": "coordinate_system_string"}
    texts = {key: beside[name] for key, name in keys.items() if name in beside}
    fields = {key: _text(text[()]).strip("{} ") for key, text in texts.items() if text.size == 1}
    cube.map_info = MapInfo.from_envi(fields)


def _attribute(data: Any, *names: str) -> Any:
    return next((data.attrs[name] for name in names if name in data.attrs), None)


def _text(value: Any) -> str:
    item = "" if value is None or not np.size(value) else np.ravel(value)[0]
    return item.decode(errors="replace") if isinstance(item, bytes) else str(item)
