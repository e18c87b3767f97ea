"""The sharpened cube's file, ENVI or GeoTIFF: written a block at a time, whole or not at all."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.cubes.cube import Cube
from ...formats.cubes.envi import cube_fields, write_header
from ...formats.cubes.location import locate
from ...formats.cubes.map_info import MapInfo
from ...formats.errors import SwathError, first_line, require
from ...formats.new_file import NewFiles, check_new, new_path
from ...formats.normalisation import Floats
from ..geo.writing.checked import CheckedImage
from .grids import fine_map_info
from .pair import Mask, Pair

_TIFF = ".tif", ".tiff"
_CACHE_BYTES, _TIFF_TILE = 64 << 20, 16
Put = Callable[[int, int, NDArray[Any]], None]
"""Stores `[lines, samples, bands]` from a line and a sample on."""


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (".hdr", *_TIFF):
        raise SwathError(path, "does not say what to write", "End the name in .hdr or .tif.")
    check_new(path)
    if path.suffix.lower() == ".hdr":
        check_new(path.with_suffix(".img"))
        if path.with_suffix("").is_file():
            cause = f"would be read as the header of {path.stem}, which exists"
            raise SwathError(path, cause, "Choose another name.")


@dataclass
class OutputFormat:
    """The cube's own type and no-data value, so that the result serves wherever the cube did."""

    dtype: np.dtype[Any]
    blank: float
    declared: bool
    """Whether the file must name `blank`: the cube did, or a pixel has needed it."""

    @staticmethod
    def of(cube: Cube) -> "OutputFormat":
        dtype = np.dtype(np.int16) if cube.dtype == np.int8 else cube.dtype  # ENVI has no int8.
        own = cube.ignore_value
        is_float = dtype.kind == "f"
        limits: Any = np.finfo(dtype) if is_float else np.iinfo(dtype)
        low, high = float(limits.min), float(limits.max)
        if own is not None and low <= own <= high and (is_float or own == int(own)):
            return OutputFormat(dtype, own, declared=True)
        return OutputFormat(dtype, math.nan if is_float else 0, declared=False)

    def stored(self, values: Floats, valid: Mask) -> NDArray[Any]:
        """Convert `values` to the stored type, changing them in place on the way."""
        blank = self.dtype.type(self.blank)
        if self.dtype.kind == "f":
            result = values.astype(self.dtype, order="C")
            beside = np.nextafter(blank, 1)
        else:
            limits = np.iinfo(self.dtype)
            # The largest wide integers round up in float32, and would wrap around.
            top = limits.max if limits.bits < 32 else np.nextafter(np.float32(limits.max), 0)
            np.clip(np.rint(values, out=values), limits.min, top, out=values)
            result = values.astype(self.dtype, order="C")
            beside = blank - 1 if blank > 0 else blank + 1
        # A measurement may not come to read as no data. 0 means that only in every band at once.
        result[result == blank if self.blank else ~result.any(axis=2)] = beside
        result[~valid] = blank
        self.declared |= not valid.all()
        return result


def new_cube(
    path: Path, pair: Pair, encoding: OutputFormat, description: str
) -> contextlib.AbstractContextManager[Put]:
    info = fine_map_info(pair.cube, pair.pan, pair.ratio)
    write = _tiff if path.suffix.lower() in _TIFF else _envi
    return write(path, pair, info, encoding, description)


@contextlib.contextmanager
def _envi(
    path: Path, pair: Pair, info: MapInfo | None, encoding: OutputFormat, description: str
) -> Iterator[Put]:
    """Write ENVI interleaved by pixel (BIP), in which a block's line is one run of bytes."""
    cube = pair.cube
    samples = pair.pan.samples
    if info and not info.envi:
        raise SwathError(path, "cannot hold a sheared or mirrored grid", "End the name in .tif.")
    with (
        NewFiles() as together,
        new_path(path, together) as header,
        new_path(path.with_suffix(".img"), together) as data,
    ):
        with data.open("xb") as file:

            def put(line: int, sample: int, block: NDArray[Any]) -> None:
                for number, row in enumerate(block, line):
                    file.seek((number * samples + sample) * row[0].nbytes, os.SEEK_SET)
                    file.write(row.data)

            yield put
        blank = encoding.blank if encoding.declared else None
        fields = cube_fields(samples, cube.bands, encoding.dtype, cube.wavelengths_nm, blank)
        fields |= {"interleave": "bip", **(info.envi if info else {})}
        if cube.bad_bands:
            fields["bbl"] = [int(band not in cube.bad_bands) for band in range(cube.bands)]
        if cube.scaling:
            fields["data gain values"] = cube.scaling.gain
            fields["data offset values"] = cube.scaling.offset
        write_header(header, {"description": description, "lines": pair.pan.lines, **fields})


@contextlib.contextmanager
def _tiff(
    path: Path, pair: Pair, info: MapInfo | None, encoding: OutputFormat, description: str
) -> Iterator[Put]:
    rasterio = require("rasterio", "files", path)
    cube = pair.cube
    layout: dict[str, Any] = {"height": pair.pan.lines, "width": pair.pan.samples}
    layout |= {"count": cube.bands, "dtype": encoding.dtype.name, "photometric": "minisblack"}
    layout |= {"tiled": True, "blockxsize": _TIFF_TILE, "blockysize": _TIFF_TILE}
    # From the start, as GDAL puts off writing empty tiles, and then fills them with this value.
    layout["nodata"] = encoding.blank
    if info:
        transform, wkt = locate(info, cube.path)
        layout |= {"transform": rasterio.Affine(*transform), "crs": wkt}
    settings = rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="NO")
    with new_path(path) as draft, settings, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        try:
            with rasterio.open(
                draft.absolute(), "w+", "GTiff", BIGTIFF="IF_SAFER", **layout
            ) as file:
                file.update_tags(TIFFTAG_IMAGEDESCRIPTION=description)
                for band, centre in enumerate(cube.wavelengths_nm or (), 1):
                    file.update_tags(band, wavelength=centre, wavelength_units="Nanometers")
                if cube.scaling:
                    file.scales, file.offsets = cube.scaling.gain, cube.scaling.offset
                image = CheckedImage(file)

                def put(line: int, sample: int, block: NDArray[Any]) -> None:
                    window = (line, line + block.shape[0]), (sample, sample + block.shape[1])
                    image.put(block.transpose(2, 0, 1), window)

                yield put
                if not encoding.declared:
                    file.nodata = None
                image.finish()
        except rasterio.errors.RasterioError as error:
            cause = f"cannot be written: {first_line(error.__cause__ or error)}"
            raise SwathError(path, cause, "Check the disk and its free space.") from error
        image.check(draft, path)
