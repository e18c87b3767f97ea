"""ENVI cubes: a text header beside a raw data file."""

import contextlib
import gzip
import logging
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ...errors import SwathError
from ...paths import PathLike
from ..cube import Cube, decoding
from ..map_info import MapInfo
from ..raw import RawCube, check_size
from . import recording
from .header import Value, read_header, split_list, write_header
from .layout import DATA_TYPES, DataLayout, layout_of
from .pair import find_data, find_header, is_header

log = logging.getLogger(__name__)


class EnviCube(RawCube):
    def __init__(
        self, data: Path, fields: dict[str, str], layout: DataLayout, file: IO[bytes]
    ) -> None:
        name = f"ENVI {layout.interleave.upper()}"
        super().__init__(
            data, name, layout.shape, layout.stored, layout.interleave, layout.offset, file
        )
        self.fields = fields
        take_metadata(self, fields, layout)


def take_metadata(cube: Cube, fields: dict[str, str], layout: DataLayout) -> None:
    """Give `cube` whatever the header says and it does not yet know."""
    cube.wavelengths_nm = cube.wavelengths_nm or layout.wavelengths_nm
    cube.ignore_value = layout.ignore_value if cube.ignore_value is None else cube.ignore_value
    cube.map_info = cube.map_info or MapInfo.from_envi(fields)
    cube.scaling = cube.scaling or recording.scaling(fields, cube.bands, cube.path)
    cube.class_names = cube.class_names or tuple(split_list(fields.get("class names", "")))
    cube.bad_bands = cube.bad_bands or layout.bad_bands
    cube.exposure = recording.exposure(fields)
    cube.dark_start = recording.dark_start(fields, cube.lines, cube.path)
    cube.declared = {**cube.declared, "no-data value": cube.ignore_value, "scaling": cube.scaling}


def open_envi(path: Path, *, growing: bool = False, library: bool = False) -> EnviCube:
    """Open a header or a data file. With `growing`, the caller keeps `lines` current.

    With `library`, a spectral library opens as one sample wide, with a spectrum on each line.
    """
    header = find_header(path)
    if header is None:
        cause = f"has no ENVI header beside it ({path.with_suffix('.hdr').name})"
        fix = "Name an ENVI cube with its header, or a file of another format that Swath reads."
        raise SwathError(path, cause, fix)
    fields = read_header(header)
    library = library and "library" in fields.get("file type", "").lower()
    if library and fields.get("bands", "1") == "1":
        fields |= {"samples": "1", "bands": fields.get("samples", ""), "interleave": "bip"}
    layout = layout_of(fields, header, growing=growing)
    if growing and (layout.compressed or (layout.interleave == "bsq" and layout.bands > 1)):
        cause = "is compressed or BSQ, so no line is whole until the file is"
        raise SwathError(header, cause, "Record as plain BIL or BIP, or run without --follow.")
    data = find_data(header, layout, growing=growing) if is_header(path) else path
    with contextlib.ExitStack() as stack:
        file: IO[bytes]
        if layout.compressed or data.suffix.lower() == ".gz":
            file = stack.enter_context(tempfile.TemporaryFile())
            _unpack(data, file, layout.file_bytes)
        else:
            file = stack.enter_context(data.open("rb", buffering=0))
        cube = EnviCube(data, fields, layout, file)
        if not growing:
            check_size(data, os.fstat(file.fileno()).st_size, layout.file_bytes, layout.shape)
            _warn_of_extra_lines(cube)
        stack.pop_all()
    return cube


def cube_fields(
    samples: int,
    bands: int,
    dtype: DTypeLike,
    wavelengths_nm: Sequence[float] | None = None,
    ignore_value: float | None = None,
) -> dict[str, Value]:
    """Return the header of a BIL cube in this machine's byte order, all but its line count."""
    codes = {name: code for code, name in DATA_TYPES.items()}
    name = np.dtype(dtype).name
    if name not in codes:
        raise SwathError(name, "is not a data type of ENVI", f"Use one of {', '.join(codes)}.")
    fields: dict[str, Value] = {
        "samples": samples,
        "bands": bands,
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": codes[name],
        "interleave": "bil",
        "byte order": int(not np.little_endian),
    }
    if ignore_value is not None:
        fields["data ignore value"] = float(ignore_value)
    if wavelengths_nm is not None:
        if len(wavelengths_nm) != bands:
            raise ValueError(f"{len(wavelengths_nm)} wavelengths for {bands} bands")
        fields["wavelength units"] = "Nanometers"
        fields["wavelength"] = [float(value) for value in wavelengths_nm]
    return fields


def write_cube(
    header_path: PathLike,
    array: NDArray[Any],
    wavelengths_nm: Sequence[float] | None = None,
    *,
    ignore_value: float | None = None,
) -> Path:
    """Write [lines, bands, samples] as NAME.hdr and NAME.img, and return the header's path."""
    header = Path(header_path)
    if not is_header(header):
        raise SwathError(header, "is not the name of a header", "End the name in .hdr.")
    lines, bands, samples = array.shape
    fields = cube_fields(samples, bands, array.dtype, wavelengths_nm, ignore_value)
    with header.with_suffix(".img").open("wb") as file:
        for line in array:
            file.write(np.ascontiguousarray(line, array.dtype.name).data)
    write_header(header, {"lines": lines} | fields)
    return header


def _unpack(data: Path, into: IO[bytes], size: int) -> None:
    # gzip cannot seek, which BSQ needs for every line. Unpacking first also finds damage early.
    with decoding(data, "gzip"), gzip.open(data) as packed:
        while size >= 0 and (block := packed.read(min(size + 1, 1 << 20))):
            into.write(block)
            size -= len(block)
        into.flush()


def _warn_of_extra_lines(cube: EnviCube) -> None:
    # A class map that is being written is always a little ahead of its header.
    lines = cube.lines_on_disk()[0]
    if lines > cube.lines and "classification" not in cube.fields.get("file type", "").lower():
        message = "%s: has room for %d lines, but its header says %d; reading only those"
        log.warning(message, cube.path, lines, cube.lines)
