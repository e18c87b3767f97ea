"""Opens a cube, whatever its format."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path

from ..errors import SwathError
from ..paths import PathLike
from .containers.hdf5 import open_hdf5, split_order
from .containers.matlab import open_matlab
from .cube import Cube
from .envi import EnviCube, open_envi
from .envi.pair import find_header, is_header
from .envi.sidecar import add_sidecar, encoded_data, sidecar_of
from .geotiff import TiffCube
from .no_data import no_data_value, with_no_data
from .npy import open_npy
from .picture import open_picture
from .signatures import SUFFIXES, format_by_content
from .views import ScaledCube

__all__ = ["Cube", "cubes_in", "open_cube", "open_input"]

log = logging.getLogger(__name__)

_CONVERT: ContextVar[Callable[[Cube], Cube] | None] = ContextVar("convert", default=None)


def open_cube(path: PathLike, key: str | None = None) -> Cube:
    """Open `path`: ENVI (header or data file), GeoTIFF, HDF5, NetCDF, .mat, .npy, PNG or JPEG.

    `key` names an array in a file of several; so does a path of the form `scene.mat:NAME`.
    `scene.h5:bil`, `:bsq` or `:bip` gives the order of an HDF5 or NetCDF array's axes.
    Values are the stored ones, unless the path ends in `:scaled`, which applies the scale and
    offset that the file declares. Raises SwathError for a file that cannot be read.
    """
    name, units = _split_units(path)
    return _in_units(open_image(name, key, labels=False), units)


def open_input(path: PathLike, no_data: float | None = None) -> Cube:
    """Open a cube for a network to read: whatever is not a measurement comes as no data.

    `no_data` replaces the file's own no-data value; NaN means that it has none.
    """
    name, units = _split_units(path)
    with contextlib.ExitStack() as stack:
        stored = stack.enter_context(open_image(name, None, labels=False))
        cube = converted(_in_units(with_no_data(stored, no_data), units))
        stack.pop_all()
    if is_header(Path(name)) and not isinstance(stored, EnviCube):
        message = "%s: decoding %s as %s. A model that Swath 0.1.0 made through this header saw "
        message += "the file's bytes as raw samples, and must be made again"
        log.warning(message, name, stored.path.name, stored.format)
    warn_of_scaling(cube, name)
    return cube


@contextlib.contextmanager
def converting(convert: Callable[[Cube], Cube] | None) -> Iterator[None]:
    """Within the block, pass each cube that `open_input` opens through any `convert`."""
    token = _CONVERT.set(convert)
    try:
        yield
    finally:
        _CONVERT.reset(token)


def converted(cube: Cube) -> Cube:
    """Return a camera's cube as `converting` has it read. The result takes the cube over."""
    convert = _CONVERT.get()
    try:
        return convert(cube) if convert else cube
    except BaseException:
        cube.close()
        raise


def warn_of_scaling(cube: Cube, name: object) -> None:
    """Warn of a declared scaling: only the user knows if the network was trained with it."""
    if cube.scaling:
        message = "%s: declares %s, but its stored numbers are used. If the model's data had that "
        message += "applied, write %s:scaled; if not, :stored ends this warning"
        log.warning(message, name, cube.scaling, Path(str(name)).name)


def cubes_in(folder: Path) -> list[Path]:
    """List the images and cubes directly in a folder, sorted. An ENVI cube goes by its header."""
    suffixes = {".hdr", *SUFFIXES}
    found = [path for path in folder.iterdir() if path.suffix.lower() in suffixes]
    found = [path for path in found if path.is_file() and not path.name.startswith(".")]
    if not found:
        cause = f"holds no image or cube ({', '.join(sorted(suffixes))})"
        raise SwathError(folder, cause, "Name the folder that the files are directly in.")
    return sorted(without_sidecars(found))


def without_sidecars(paths: list[Path]) -> list[Path]:
    """Leave out each header that only describes another of the files."""
    sidecars = {sidecar_of(path) for path in paths if path.suffix.lower() in SUFFIXES}
    return [path for path in paths if path not in sidecars]


def split_key(name: PathLike) -> tuple[Path, str | None]:
    """Split `scene.mat:NAME` into the file and the name of something in it."""
    text = str(name)
    if not Path(text).exists():
        for colon in re.finditer(":", text):
            if (file := Path(text[: colon.start()])).is_file():
                return file, text[colon.end() :]
    return Path(text), None


def open_image(name: PathLike, key: str | None, *, labels: bool) -> Cube:
    path, named = split_key(name)
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "is not a regular file"
        fix = "Name an ENVI, GeoTIFF, HDF5, NetCDF, .mat, .npy, PNG or JPEG file."
        raise SwathError(path, cause if path.exists() else "does not exist", fix)
    try:
        kind, data, header = _identify(path)
        named, order = split_order(named) if kind == "hdf5" else (named, None)
        cube = _open(kind, data, key or named, order, labels)
        try:
            if header:
                add_sidecar(cube, header)
        except SwathError as error:
            if header == path:
                cube.close()
                raise
            log.warning("%s: ignoring %s, which %s", path, error.subject, error.cause)
        return cube
    except OSError as error:
        cause = f"cannot be read: {error.strerror or error}"
        raise SwathError(error.filename or path, cause, "Check its permissions.") from error


def _identify(path: Path) -> tuple[str, Path, Path | None]:
    """Return the format, the file to open, and any sidecar header that adds to that file."""
    if kind := SUFFIXES.get(path.suffix.lower()):
        return kind, path, sidecar_of(path)
    if (header := find_header(path)) is None:
        return format_by_content(path) or "envi", path, None
    if data := encoded_data(path, header):
        return format_by_content(data) or "envi", data, header
    return "envi", path, None


def _open(kind: str, path: Path, key: str | None, order: str | None, labels: bool) -> Cube:
    rank = 2 if labels else 3
    if kind == "hdf5":
        return open_hdf5(path, key, rank, order)
    if kind == "matlab":
        return open_matlab(path, key, rank)
    if key is not None:
        fix = "Only .mat, HDF5 and NetCDF files hold variables."
        raise SwathError(path, f"has no variable {key!r}", fix)
    if kind == "picture":
        return open_picture(path, indices=labels)
    if kind == "tiff":
        return TiffCube(path)
    return open_npy(path) if kind == "npy" else open_envi(path)


def _split_units(path: PathLike) -> tuple[str, str | None]:
    name, _, units = str(path).rpartition(":")
    if split_order(units)[1] and name.endswith((":scaled", ":stored")):
        order = units
        name, _, units = name.rpartition(":")
        name = f"{name}:{order}"
    # A .mat file declares no scaling, and may well have a variable of either name.
    if units in ("scaled", "stored") and name and not name.lower().endswith(".mat"):
        return (str(path), None) if Path(path).exists() else (name, units)
    return str(path), None


def _in_units(cube: Cube, units: str | None) -> Cube:
    if units == "scaled" and cube.scaling:
        blank = no_data_value(cube.ignore_value, cube.bands, cube.dtype)
        return ScaledCube(cube, cube.scaling, blank)
    if units:
        cube.scaling = None
    return cube
