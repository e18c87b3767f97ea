"""Positions that come ready-made: an IGM or LOC for each pixel, a GLT for each cell of a map."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..cubes.containers.choice import leaf
from ..cubes.containers.datasets import datasets
from ..cubes.cube import ArrayCube, decoding
from ..cubes.envi import split_list
from ..cubes.opening import Cube
from ..cubes.signatures import format_by_content
from ..errors import SwathError, require
from ..text.values import Values

MAX_LOOKUP_CELLS = 1 << 27
NO_POSITION = -9999.0
_CONTAINED = ("lon", "longitude"), ("lat", "latitude"), ("elev", "elevation")
_NORTHWARD = re.compile(r"(?i)\blat|northing|\by\b")
_EASTWARD = re.compile(r"(?i)\blon|easting|\bx\b")
_UTM = re.compile(r"(?i)UTM\W*(?:zone)?\W*(\d\d?)\W*(north|south|n\b)")


def _fields(cube: Cube) -> dict[str, str]:
    return dict(getattr(cube, "fields", {}))


def _band(cube: Cube, name: re.Pattern[str], usual: int) -> int:
    names = split_list(_fields(cube).get("band names", ""))[: cube.bands]
    # ENVI adds the name of the source file in brackets.
    found = [
        at for at, each in enumerate(names) if name.search(each.split("(")[0].replace("_", " "))
    ]
    return found[0] if len(found) == 1 else usual


def contained_positions(path: Path, shape: tuple[int, int]) -> Cube | None:
    """Read the LOC inside an HDF5 or NetCDF cube of `shape`, as EMIT's has, if there is one."""
    if not path.is_file() or format_by_content(path) != "hdf5":
        return None
    with decoding(path, "HDF5 or NetCDF-4"), require("h5py", "files", path).File(path, "r") as file:
        arrays = {leaf(name).lower(): data for name, data in datasets(file).items()}
        layers = []
        for names in _CONTAINED:
            found = [arrays[n] for n in names if n in arrays and arrays[n].shape == shape]
            if not found:
                break
            stored = found[0][()]
            facts = found[0].attrs
            values = stored * facts.get("scale_factor", 1.0) + facts.get("add_offset", 0.0)
            layers.append(np.where(stored == facts.get("_FillValue", NO_POSITION), np.nan, values))
    return ArrayCube(path, "LOC", np.dstack(layers)) if len(layers) > 1 else None


def is_lookup(cube: Cube) -> bool:
    return cube.bands == 2 and (
        (cube.dtype.kind in "iu" and not cube.scaling) or "glt" in cube.path.name.lower()
    )


@dataclass(frozen=True)
class Positions:
    cube: Cube
    bands: tuple[int, int]
    """Those of x and y. A third holds the height."""
    crs: str | None
    """As WKT or a code, if the header gives it."""

    def read(self, start: int, stop: int) -> Values:
        """Read x, y and z as `[3, lines, samples]`, with NaN where there is no position."""
        stored = self.cube.read(start, stop)
        layers = np.full((3, len(stored), self.cube.samples), np.nan)
        layers[:2] = stored[:, self.bands].swapaxes(0, 1)
        layers[2] = stored[:, 2] if self.cube.bands > 2 else np.nan
        x, y = layers[:2]
        void = ~np.isfinite(x + y) | ((x == 0) & (y == 0))
        for fill in (NO_POSITION, self.cube.ignore_value or NO_POSITION):
            void |= (x == fill) | (y == fill)
        layers[:, void] = np.nan
        if scaling := self.cube.scaling:
            for layer, band in zip(layers, (*self.bands, -1), strict=True):
                layer[...] = layer * scaling.gain[band] + scaling.offset[band]
        return layers


def open_positions(cube: Cube, shape: tuple[int, int]) -> Positions:
    """Interpret an open IGM or LOC, for a cube of `shape` lines and samples."""
    if (cube.lines, cube.samples) != shape or not 2 <= cube.bands <= 3:
        cause = (
            f"has {cube.bands} bands of {cube.lines} x {cube.samples}, where the positions of "
            f"{shape[0]} x {shape[1]} pixels take two or three"
        )
        raise SwathError(cube.path, cause, "Name this cube's IGM, LOC or GLT with --positions.")
    fields = _fields(cube)
    north = _band(cube, _NORTHWARD, 1 - min(_band(cube, _EASTWARD, 0), 1))
    about = " ".join(fields.get(key, "") for key in ("description", "projection", "band names"))
    crs = fields.get("coordinate system string")
    if not crs and (wkt := re.search(r"(PROJCS|GEOGCS)\[.*\]", about)):
        crs = wkt[0]
    elif not crs and (utm := _UTM.search(about)):
        crs = f"EPSG:{(32700 if utm[2].lower() == 'south' else 32600) + int(utm[1])}"
    return Positions(cube, (0, 1) if north else (1, 0), crs)


def read_lookup(glt: Cube, shape: tuple[int, int]) -> NDArray[np.int32]:
    """Read `[2, rows, columns]`: each cell's line and sample from 0 in `shape`, or -1."""
    if glt.lines * glt.samples > MAX_LOOKUP_CELLS:
        cause = f"is over the limit of {MAX_LOOKUP_CELLS >> 20} million cells for a GLT"
        raise SwathError(glt.path, cause, "Use the IGM instead.")
    stored = np.nan_to_num(glt.read(0, glt.lines)).swapaxes(0, 1)
    line = min(_band(glt, re.compile(r"(?i)\bline|\brow|\by\b"), 1), 1)
    stored = stored[[line, 1 - line]].astype(np.int32)
    # ENVI counts from 1, and negates a cell that it filled from a neighbour. A GLT whose empty
    # cells are -1 and that has a pixel 0 counts from 0.
    from_zero = glt.ignore_value == -1 and stored.min() >= -1 and (stored == 0).any()
    lookup: NDArray[np.int32] = stored if from_zero else np.abs(stored) - 1
    lookup[:, ((lookup < 0) | (stored == (glt.ignore_value or NO_POSITION))).any(axis=0)] = -1
    if (lookup.max(axis=(1, 2)) >= shape).any():
        extent = lookup.max(axis=(1, 2)) + 1
        cause = f"looks up {extent[0]} x {extent[1]} pixels, in a cube of {shape[0]} x {shape[1]}"
        raise SwathError(glt.path, cause, "Name this cube's IGM, LOC or GLT with --positions.")
    return lookup
