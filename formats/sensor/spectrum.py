"""Reads the spectrum of a panel, whatever wrote it."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..cubes.envi.pair import find_header
from ..cubes.opening import split_key
from ..cubes.wavelengths import to_nanometres
from ..errors import SwathError
from ..paths import PathLike
from ..text.decoding import read_text
from .spectra.asd import is_asd, read_asd
from .spectra.libraries import is_usgs_column, read_envi, read_usgs_column
from .spectra.reading import MAX_BYTES, SpectrumReading
from .spectra.table import read_spectrum_table

log = logging.getLogger(__name__)

_DELETED = -1e30  # the USGS writes -1.23e34
_MAX_RATIO = 1.5  # that the median of a panel's reflectance can be


def read_spectrum(name: PathLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Read wavelengths in nanometres, and their values. Percentages become fractions.

    `name` is a file of a kind that docs/sensor-profiles.md lists, or `FILE:NAME` for one of
    several spectra in it. Channels without a value are left out. Raises SwathError.
    """
    path, key = split_key(name)
    if not path.is_file():
        raise SwathError(path, "is neither a number nor a file", "Give one or the other.")
    reading = _read(path, key)
    kept = np.isfinite(reading.values) & (reading.values > _DELETED)
    items = [str(each) for each in reading.wavelengths[kept]]
    if len(items) < 2:
        raise SwathError(path, "holds fewer than two wavelengths", "Give a whole spectrum.")
    nm = to_nanometres(items, reading.wavelength_units, len(items), path)
    if nm is None:
        fix = "Put them first, in nanometres or micrometres."
        raise SwathError(path, "its first column is not wavelengths", fix)
    values = reading.values[kept]
    return np.array(nm), values / _divisor(path, reading, float(np.median(values)), values.max())


def _read(path: Path, key: str | None) -> SpectrumReading:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES)
    if is_asd(content):
        return read_asd(path, content)
    # A table may share its name with a cube, and so seem to have a header.
    if find_header(path) and path.suffix.lower() not in (".txt", ".csv", ".tsv", ".sig", ".sed"):
        return read_envi(path, key)
    text = read_text(path, MAX_BYTES)
    return (
        read_usgs_column(path, text)
        if is_usgs_column(text)
        else read_spectrum_table(path, text, key)
    )


def _divisor(path: Path, reading: SpectrumReading, median: float, highest: float) -> float:
    if reading.divisor == 100 and highest <= 1:
        message = "%s: says percent, so its highest value, %g, is a reflectance of %g"
        log.warning(message, path, highest, highest / 100)
    if reading.reflectance and reading.divisor and median > reading.divisor * _MAX_RATIO:
        log.warning(
            "%s: gives a reflectance of about %.4g; check its unit", path, median / reading.divisor
        )
    if reading.divisor or median <= _MAX_RATIO:
        return reading.divisor or 1
    if reading.reflectance and median <= 100 * _MAX_RATIO:
        log.warning("%s: taking a reflectance of about %.4g as percent", path, median)
        return 100
    message = "%s: gives no unit, so its values of about %.4g stand as they are, as for a radiance"
    log.warning(f"{message}. If they are percentages, put %% in their heading", path, median)
    return 1
