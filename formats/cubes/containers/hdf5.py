"""HDF5 and NetCDF-4 cubes, such as NEON's, EMIT's and openhsi's, through h5py."""

import contextlib
import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import SwathError, require
from ..cube import Cube, decoding
from ..map_info import MapInfo
from ..scaling import scaling_of
from .centres import centres_for, find_centres
from .choice import choose, leaf, nanometres
from .datasets import DatasetCube, attribute, datasets, text_of

log = logging.getLogger(__name__)

_CUBE_NAMES = ("reflectance_data", "reflectance", "radiance", "datacube")
_ROLES = (
    r"y|lines?|rows?|down_?track|along_?track|lat(itude)?|northing|frames?|time",
    r"x|samples?|col(umn)?s?|a?cross_?track|lon(gitude)?|easting|pixels?",
    r"bands?|wavelengths?|wl|wvl|lambda|channels?|spectral",
)
_AXES = ("lines", "samples", "bands")
_INTERLEAVES = {
    "bip": "lines,samples,bands",
    "bil": "lines,bands,samples",
    "bsq": "bands,lines,samples",
}


def split_order(key: str | None) -> tuple[str | None, str | None]:
    """Split `NAME:bsq` into an array's name and the order of its axes. Either may be missing."""
    name, _, order = (key or "").rpartition(":")
    if sorted(_order_of(order)) == sorted(_AXES):
        return name or None, order
    return key, None


def _order_of(text: str) -> list[str]:
    return _INTERLEAVES.get(text.lower(), text.lower()).split(",")


def open_hdf5(path: Path, key: str | None, rank: int = 3, order: str | None = None) -> Cube:
    """Open array `key`; else the reflectance or radiance, or the only one of `rank` dimensions.

    `order` is that of its axes, as `split_order` gives it.
    """
    h5py = require("h5py", "files", path)
    with path.open("rb") as lead:
        if lead.read(3) == b"CDF":
            fix = "Convert it with: nccopy -k netCDF-4 IN.nc OUT.nc"
            raise SwathError(path, "is classic NetCDF, and Swath reads NetCDF-4", fix)
    with decoding(path, "HDF5 or NetCDF-4"), contextlib.ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r"))
        arrays = datasets(file)
        shapes = {name: data.shape for name, data in arrays.items() if data.dtype.kind in "buif"}
        if key is None and any(leaf(name) == order for name in shapes):
            key, order = order, None
        name = choose(path, shapes, key, rank, _CUBE_NAMES)
        data = arrays[name]
        found = find_centres(arrays, shapes, name) if data.ndim == 3 else []
        counts = {each.values.size for each in found}
        if order:
            axes = _stated_axes(path, data.shape, order, counts)
        else:
            axes = _axes(path, data, counts, is_cube=rank == 3)
        netcdf = "DIMENSION_LIST" in data.attrs
        cube = DatasetCube(path, "NetCDF" if netcdf else "HDF5", file, data, axes)
        if centres := centres_for(path, found, cube.bands):
            cube.wavelengths_nm = nanometres(centres.values, centres.units, path)
        _describe(cube, data, {leaf(name).lower(): each for name, each in arrays.items()})
        declared = {"array": name, "no-data value": cube.ignore_value, "scaling": cube.scaling}
        if data.ndim == len(_AXES):
            declared["axes"] = ",".join(_AXES[axes.index(k)] for k in range(data.ndim))
        cube.declared = declared
        stack.pop_all()
    return cube


def _stated_axes(
    path: Path, shape: tuple[int, ...], order: str, counts: set[int]
) -> tuple[int, ...]:
    """Return the axes of lines, samples and bands, in the order that the user gave."""
    if len(shape) != len(_AXES):
        raise SwathError(path, f"has an image of two axes, {shape}", f"Leave out :{order}.")
    axes = tuple(map(_order_of(order).index, _AXES))
    if counts and shape[axes[2]] not in counts:
        message = "%s: has %d bands as :%s, but lists %d wavelengths, which fit another axis"
        log.warning(message, path, shape[axes[2]], order, min(counts))
    return axes


def _axes(path: Path, data: Any, counts: set[int], is_cube: bool) -> tuple[int, ...]:
    """Find the axes of lines, samples and bands: by name, else by the count of wavelengths."""
    names = [leaf(axis[0].name) if len(axis) else axis.label for axis in data.dims]
    if len(labels := text_of(attribute(data, "Dimension_Labels")).split(",")) == data.ndim:
        names = [label.strip() for label in labels]
    roles = [
        next((axis for axis, name in enumerate(names) if re.fullmatch(role, name, re.I)), None)
        for role in _ROLES[: data.ndim]
    ]
    if data.ndim == 3 and roles[2] is None:
        free = [axis for axis in (2, 0, 1) if axis not in roles]
        fitting = [axis for axis in free if data.shape[axis] in counts] or free
        fix = (
            f"write {path.name}:bil for lines, bands, samples; :bsq for bands, lines, samples; "
            "or :bip for lines, samples, bands"
        )
        if counts and len(fitting) > 1 and fitting[0] != 2:
            cause = f"has {min(counts)} wavelengths, which fit two axes of its shape {data.shape}"
            raise SwathError(path, cause, f"To give their order, {fix}.")
        if len(fitting) > 1 and is_cube:
            message = "%s: does not say which axis of %s holds the bands, so the %s is taken. "
            place = ("first", "second", "last")[fitting[0]]
            log.warning(f"{message}To settle it, %s", path, data.shape, place, fix)
        roles[2] = fitting[0]
    rest = (axis for axis in range(data.ndim) if axis not in roles)
    return tuple(next(rest) if axis is None else axis for axis in roles)


def _describe(cube: Cube, data: Any, beside: Mapping[str, Any]) -> None:
    def numbers(*names: str) -> list[float]:
        value = attribute(data, *names)
        # By way of text, so that a float32 of 0.0001 stays 0.0001.
        return [] if value is None else [float(text_of(item)) for item in np.ravel(value)]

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
    fields = {key: text_of(text[()]).strip("{} ") for key, text in texts.items() if text.size == 1}
    cube.map_info = MapInfo.from_envi(fields)
