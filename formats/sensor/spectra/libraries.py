"""Spectral libraries that are not tables: ENVI's, and the USGS's files of one column."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...cubes.envi import open_envi, split_list
from ...errors import SwathError
from ...text.decoding import read_text
from .reading import MAX_BYTES, SpectrumReading

_USGS_TITLE = re.compile(r"\s*(?:splib|s)\d\d\w*\s+Record\s*=", re.IGNORECASE)


def choose(path: Path, names: Sequence[str], key: str | None) -> int:
    """Return the index of the spectrum that `key` means: by its name, or its number from 1."""
    if key is None:
        found = list(range(len(names)))
        cause = f"holds {len(names)} spectra"
    else:
        found = [k for k, name in enumerate(names) if name.casefold() == key.strip().casefold()]
        found = found or [k for k in range(len(names)) if str(k + 1) == key]
        cause = f"has {len(found) or 'no'} spectra named {key!r}"
    if len(found) != 1:
        listed = ", ".join(name[:40] for name in names[:12]) + (", ..." if names[12:] else "")
        fix = f"Write {path.name}:NAME, or its number from 1, with one of {listed}."
        raise SwathError(path, cause, fix)
    return found[0]


def read_envi(path: Path, key: str | None) -> SpectrumReading:
    """Read one line of a spectral library, or a cube of one pixel, such as Resonon's .spec."""
    with contextlib.closing(open_envi(path, library=True)) as cube:
        library = "library" in cube.fields.get("file type", "").lower()
        if cube.samples != 1 or (cube.lines > 1 and not library):
            fix = "Give a spectral library, or a cube of one pixel."
            raise SwathError(path, "is an image and not a spectrum", fix)
        if cube.wavelengths_nm is None:
            raise SwathError(path, "lists no wavelengths", "Add them to its header.")
        names = split_list(cube.fields.get("spectra names", ""))
        if len(names) != cube.lines:
            names = [str(k + 1) for k in range(min(cube.lines, 1 << 20))]
        line = choose(path, names, key)
        stored = cube.read(line, line + 1)[0, :, 0]
    values = np.where(stored == cube.ignore_value, np.nan, stored.astype(float))
    values[list(cube.bad_bands)] = np.nan
    if cube.scaling:
        values = values * cube.scaling.gain + cube.scaling.offset
    ratio = "reflect" in cube.fields.get("z plot titles", "").lower()
    divisor = 1 if cube.scaling else None
    return SpectrumReading(np.array(cube.wavelengths_nm), values, "nm", divisor, reflectance=ratio)


def is_usgs_column(text: str) -> bool:
    return bool(_USGS_TITLE.match(text))


def read_usgs_column(path: Path, text: str) -> SpectrumReading:
    """Read a USGS spectrum, whose wavelengths are in a file beside it or a folder above."""
    values = _column(path, text)
    folder = Path(os.path.abspath(path)).parent
    files = [
        each for place in (folder, folder.parent) for each in sorted(place.glob("*Wavelength*"))
    ]
    axes = {each: _column(each, read_text(each, MAX_BYTES)) for each in files if each.is_file()}
    axes = {each: axis for each, axis in axes.items() if len(axis) == len(values)}
    if len({axis.tobytes() for axis in axes.values()}) != 1:
        found = " and ".join(each.name for each in axes) or "no file"
        cause = f"is a USGS spectrum of {len(values)} channels, whose wavelengths are in {found}"
        fix = "Put the library's one *Wavelengths* file for its spectrometer beside it."
        raise SwathError(path, cause, fix)
    return SpectrumReading(next(iter(axes.values())), values, "um", divisor=1, reflectance=True)


def _column(path: Path, text: str) -> NDArray[np.float64]:
    try:
        return np.array(text.strip().partition("\n")[2].split(), float)
    except ValueError as error:
        cause = f"is not a title and one number a line: {str(error)[:80]}"
        raise SwathError(path, cause, "Copy it again from the library.") from None
