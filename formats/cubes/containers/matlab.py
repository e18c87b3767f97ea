"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import require
from ...limits import check_loadable
from ..cube import ArrayCube, Cube, decoding
from .choice import Shapes, choose, nanometres, wavelength_array
from .datasets import DatasetCube, datasets
from .matlab_tags import check_tags

_ITEM_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def open_matlab(path: Path, key: str | None, rank: int = 3) -> Cube:
    """Open array `key` (`struct.field` in a struct), or else the only one of `rank` dimensions."""
    with path.open("rb") as file:
        lead = file.read(520)
    with decoding(path, "a MATLAB file"):
        hdf5 = b"\x89HDF" in (lead[:4], lead[512:516])
        return (_open_hdf5 if hdf5 else _open_v5)(path, key, rank)


def _open_v5(path: Path, key: str | None, rank: int) -> Cube:
    io = require("scipy.io", "files", path)
    listed = io.whosmat(str(path))
    sizes = {name: _ITEM_BYTES[kind] for name, _, kind in listed if kind in _ITEM_BYTES}
    shapes = {name: shape for name, shape, _ in listed if name in sizes}
    arrays: dict[str, NDArray[Any]] = {}

    def load(names: list[str]) -> None:
        check_tags(path, names)
        loaded = io.loadmat(str(path), variable_names=names) if names else {}
        arrays.update(pair for name in names for pair in _fields(name, loaded[name]))

    if _needs_structs(shapes, key, rank):
        load([name for name, shape, kind in listed if kind == "struct" and math.prod(shape) == 1])
        shapes |= {name: array.shape for name, array in arrays.items()}
    name = choose(path, shapes, key, rank)
    check_loadable(path, math.prod(shapes[name]) * sizes.get(name, 0))
    centres = wavelength_array(shapes, name, [(*shapes[name], 1)[2]])
    load([each for each in (name, centres) if each and each not in arrays])
    cube = ArrayCube(path, "MATLAB v5", arrays[name])
    cube.declared = {"array": name}
    cube.wavelengths_nm = nanometres(arrays[centres], "", path) if centres else None
    return cube


def _needs_structs(shapes: Shapes, key: str | None, rank: int) -> bool:
    """Tell whether structs must be searched. A plain variable that fits comes first."""
    if key is not None:
        return key not in shapes
    return not any(len(s) == rank and (rank == 3 or min(s) > 1) for s in shapes.values())


def _fields(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "buif":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())


def _open_hdf5(path: Path, key: str | None, rank: int) -> Cube:
    h5py = require("h5py", "files", path)
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(h5py.File(path, "r"))
        arrays = {
            name.replace("/", "."): data
            for name, data in datasets(file).items()
            if data.dtype.kind in "buif" and not name.startswith("#")
            if data.attrs.get("MATLAB_class") not in (b"char", "char")
        }
        # HDF5 holds MATLAB's axes in reverse.
        shapes = {name: data.shape[::-1] for name, data in arrays.items()}
        plain = {name: shape for name, shape in shapes.items() if "." not in name}
        name = choose(path, shapes if _needs_structs(plain, key, rank) else plain, key, rank)
        axes = tuple(reversed(range(arrays[name].ndim)))
        cube = DatasetCube(path, "MATLAB v7.3", file, arrays[name], axes)
        cube.declared = {"array": name}
        if centres := wavelength_array(shapes, name, [cube.bands]):
            cube.wavelengths_nm = nanometres(arrays[centres][()], "", path)
        stack.pop_all()
    return cube
