"""Writes a class map or a cube as a Cloud-Optimised GeoTIFF."""

from __future__ import annotations

import contextlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ....formats.annotations.palette import class_colours
from ....formats.cubes.cube import BLOCK_BYTES
from ....formats.cubes.no_data import with_no_data
from ....formats.cubes.opening import Cube
from ....formats.errors import require
from ....formats.new_file import NewFiles
from ....formats.progress import progress_bar
from ....formats.text.printable import printable
from ..placing.placement import Grid, PlacedCells, Placement
from .checked import CheckedImage, explained

NO_DATA = "no data"
TRACK_TAG = "NADIR_TRACK"
RECORD_TAG = "SWATH_MADE_FROM"
CACHE_BYTES = 128 << 20
_COG = {"COMPRESS": "DEFLATE", "RESAMPLING": "NEAREST", "BIGTIFF": "IF_SAFER"}
# Past this, tiles that hold nothing are left out. A long slanting line is nearly all such tiles.
_SPARSE_CELLS = 1 << 26


def write_cog(
    path: Path,
    cube: Cube,
    classes: Sequence[str] | None,
    placement: Placement,
    together: NewFiles | None = None,
    record: str | None = None,
) -> None:
    """Place `cube` in a new GeoTIFF, whose `record` says what it was made from."""
    if cube.masked or cube.dark_start:
        cube = with_no_data(cube)
    count = max(BLOCK_BYTES // cube.line_bytes, 1)
    pieces = placement.pieces(count)
    lines = placement.lines
    blank = cube.ignore_value
    if pieces is not None and blank is None:
        blank = np.nan if cube.dtype.kind == "f" else 0
    layout = {"count": cube.bands, "dtype": cube.dtype, "nodata": blank}
    with (
        new_cog(path, placement.grid, placement.crs, classes, layout, together) as image,
        progress_bar("placing", len(lines), "line") as bar,
    ):
        _describe(image.file, cube, placement)
        if record:
            image.file.update_tags(**{RECORD_TAG: record})
        for piece in pieces or ():
            _scatter(image, piece, cube.read(piece.lines.start, piece.lines.stop))
            bar.update(piece.lines.stop - lines.start - bar.n)
        for first in lines[::count] if pieces is None else ():
            block = cube.read(first, min(first + count, lines.stop))
            top = first - lines.start
            image.put(block.swapaxes(0, 1), ((top, top + len(block)), (0, cube.samples)))
            bar.update(len(block))


@contextlib.contextmanager
def new_cog(
    path: Path,
    grid: Grid,
    crs: Any | None,
    classes: Sequence[str] | None,
    bands: dict[str, Any],
    together: NewFiles | None = None,
) -> Iterator[CheckedImage]:
    """Yield an image to fill in any order. `bands` gives its count, dtype and nodata."""
    rasterio, copying = require("rasterio", "geo", path), require("rasterio.shutil", "geo", path)
    tile = 256 if bands["count"] < 8 else 64
    layout = bands | {"height": grid.height, "width": grid.width, "crs": crs and crs.to_wkt()}
    layout |= {"transform": rasterio.Affine(*grid.transform), "sparse_ok": True}
    layout |= {"tiled": True, "blockxsize": tile, "blockysize": tile}
    with explained(path), contextlib.ExitStack() as stack:
        together = together or stack.enter_context(NewFiles())
        draft = together.draft(path)
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(".partial", f".{path.name}.", path.parent)
        )
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_PAM_ENABLED="NO"))
        # A COG can only be written as the copy of a finished image.
        plain = Path(scratch, "plain.tif").absolute()
        with rasterio.open(plain, "w+", driver="GTiff", BIGTIFF="YES", **layout) as file:
            if classes is not None:
                _add_legend(file, classes)
            image = CheckedImage(file)
            yield image
            image.finish()
        sparse = grid.height * grid.width * bands["count"] > _SPARSE_CELLS
        options = _COG | {"BLOCKSIZE": 2 * tile, "SPARSE_OK": sparse}
        # In the scratch folder, since a failed copy can leave its overviews beside it.
        copy = plain.with_name("copy.tif")
        copying.copy(plain, copy, driver="COG", **options)
        image.check(copy, path)
        copy.rename(draft)
        if classes is not None:
            together.draft(names_file(path), sidecar=True).write_bytes(_category_names(classes))


def names_file(path: Path) -> Path:
    """Return the file that holds a class map's names for GDAL."""
    return path.with_name(f"{path.name}.aux.xml")


def _describe(file: Any, cube: Cube, placement: Placement) -> None:
    for band, nm in enumerate(cube.wavelengths_nm or (), 1):
        file.update_tags(band, wavelength=nm, wavelength_units="Nanometers")
        file.set_band_description(band, f"{nm:g} nm")
    if cube.scaling:
        file.scales, file.offsets = cube.scaling.gain, cube.scaling.offset
    if placement.heights:
        file.update_tags(HEIGHTS=placement.heights)
    if placement.track is not None and placement.crs:
        track = np.nan_to_num(placement.track).round(3 if placement.crs.is_projected else 8)
        file.update_tags(**{TRACK_TAG: json.dumps(track.tolist(), separators=(",", ":"))})


def _add_legend(file: Any, classes: Sequence[str]) -> None:
    colours = class_colours(len(classes)).tolist()
    file.write_colormap(1, {k: (*rgb, 255 * (k > 0)) for k, rgb in enumerate(colours)})
    file.set_band_description(1, "class")
    file.update_tags(1, **{f"CLASS_{k}": name for k, name in enumerate(_names(classes))})


def _names(classes: Sequence[str]) -> list[str]:
    """Return the legend's names without control characters, which XML cannot hold."""
    return [printable(name) for name in (NO_DATA, *classes)]


def _category_names(classes: Sequence[str]) -> bytes:
    """Return the sidecar in which GDAL and QGIS look for class names, as TIFF cannot hold them."""
    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    names = ElementTree.SubElement(band, "CategoryNames")
    for name in _names(classes):
        ElementTree.SubElement(names, "Category").text = name
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode").encode() + b"\n"


def _scatter(image: CheckedImage, piece: PlacedCells, lines: NDArray[Any]) -> None:
    """Write a piece in squares, as its slanting bounding box is mostly empty. Later lines win."""
    if not len(piece.row):
        return
    shift = 8 if image.file.count < 8 else 6
    row = (piece.row - piece.row.min()) >> shift
    column = (piece.column - piece.column.min()) >> shift
    squares = row * (column.max() + 1) + column
    squares = squares.astype(np.min_scalar_type(squares.max()))  # NumPy sorts small types by radix
    order = np.argsort(squares, kind="stable")
    blank = lines.dtype.type(image.file.nodata)
    for part in np.split(order, np.flatnonzero(np.diff(squares[order])) + 1):
        values = lines[piece.line[part] - piece.lines.start, :, piece.sample[part]]
        # A lost line must not erase what another saw of the same ground.
        held = ((values != blank) & (values == values)).any(axis=1)
        part, values = (part, values) if held.all() else (part[held], values[held])
        row, column = piece.row[part], piece.column[part]
        if len(row):
            top, left = int(row.min()), int(column.min())
            window = (top, int(row.max()) + 1), (left, int(column.max()) + 1)
            with image.changing(window) as patch:
                cells = (row - top) * patch.shape[2] + (column - left)
                for band, each in zip(patch.reshape(len(patch), -1), values.T, strict=True):
                    band[cells] = each
