"""PNG, JPEG and BMP, through Pillow."""

import warnings
from pathlib import Path

import numpy as np

from ..errors import SwathError, require
from ..limits import check_geometry, check_loadable
from .cube import ArrayCube, Cube, decoding


def open_picture(path: Path, *, indices: bool = False) -> Cube:
    """Open grey as one band and colour as three. With `indices`, a palette is not looked up."""
    pillow = require("PIL.Image", "files", path)
    with decoding(path, "a picture"), warnings.catch_warnings():
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)
        with pillow.open(path, formats=("PNG", "JPEG", "BMP")) as image:
            check_geometry(path, image.height, image.width, 4, 1)
            check_loadable(path, image.height * image.width * 4)
            if indices and image.format == "JPEG":
                cause = "is a JPEG, whose compression changes the labels along every edge"
                raise SwathError(path, cause, "Save the original labels as PNG.")
            if image.format == "PNG" and _is_deep_colour(path):
                return _through_gdal(path)
            if image.mode in ("1", "L", "I", "I;16") or (indices and image.mode == "P"):
                values = np.asarray(image)
            elif image.mode == "LA":
                values = np.asarray(image)[..., 0]
            else:
                colours = np.asarray(image.convert("RGBA"))
                # Whatever colour lies under a transparent pixel, nobody labelled it.
                values = colours[..., :3] * (colours[..., 3:] > 0) if indices else colours[..., :3]
            return ArrayCube(path, image.format, values)


def _is_deep_colour(path: Path) -> bool:
    with path.open("rb") as file:
        depth, colour_type = file.read(26)[24:]
    return depth == 16 and colour_type != 0


def _through_gdal(path: Path) -> Cube:
    # Pillow would drop the low byte of 16-bit colour.
    rasterio = require("rasterio", "files", path)
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    with rasterio.open(path.absolute(), driver="PNG") as file:
        values = file.read()[: 3 if file.count > 2 else 1]
    return ArrayCube(path, "PNG", values.transpose(1, 2, 0))
