"""Cubes written without Swath's writer, and read without its reader."""

import warnings

import numpy as np
import rasterio

ENVI_CODES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
_AXES = {"bil": (0, 1, 2), "bip": (0, 2, 1), "bsq": (1, 0, 2)}


def random_lines(lines=7, bands=5, samples=6, dtype="u2"):
    top = 120 if np.dtype(dtype).itemsize == 1 else 30000
    return np.random.default_rng(0).uniform(1, top, (lines, bands, samples)).astype(dtype)


def stored_bytes(values, interleave="bil", order="<"):
    return values.transpose(_AXES[interleave]).astype(order + values.dtype.str[1:]).tobytes()


def save_envi(folder, values, interleave="bil", order="<", offset=0, extra="", data="cube.img"):
    lines, bands, samples = values.shape
    (folder / data).write_bytes(b"\xaa" * offset + stored_bytes(values, interleave, order))
    header = folder / "cube.hdr"
    header.write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\nheader offset = {offset}\n"
        f"data type = {ENVI_CODES[values.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {int(order == '>')}\n{extra}\n",
        encoding="utf-8",
    )
    return header


def gdal_open(path, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return rasterio.open(path, *arguments, **options)


def gdal_read(path):
    with gdal_open(path) as file:
        return file.read().transpose(1, 0, 2)


def gdal_write(path, values, driver="GTiff", **options):
    lines, bands, samples = values.shape
    with gdal_open(path, "w", driver, samples, lines, bands, dtype=values.dtype, **options) as file:
        file.write(values.transpose(1, 0, 2))
    return path
