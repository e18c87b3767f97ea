"""The band centres of an HDF5 image, in an array of their own or in an attribute."""

import contextlib
import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...limits import MAX_BANDS
from .choice import Shapes, leaf, wavelength_array
from .datasets import attribute, text_of

log = logging.getLogger(__name__)

_NAME = re.compile(r"wave ?len|\b(wl|wvl|wavel|lambda|cwl?)s?\b|\bbands? ?cent(er|re)")
_OTHER_LISTS = re.compile(
    r"fwhm|width|flag|unit|good|bad|mask|valid|range|bound|err|uncert|resol|shift|offset|coef|index"
    r"|\b(min|max|std)\b"
)


@dataclass(frozen=True)
class Centres:
    name: str
    values: NDArray[Any]
    units: str


def find_centres(arrays: Mapping[str, Any], shapes: Shapes, image: str) -> list[Centres]:
    """Return the lists of wavelengths that fit an axis of the image and lie nearest to it.

    There are several only if nothing tells which is the image's.
    """
    data = arrays[image]
    own = _in_attributes(data, data.shape)
    name = wavelength_array(shapes, image, data.shape)
    # An array may be another image's, which the image's own attribute would show.
    if name and all(each.values.size == arrays[name].size for each in own):
        return [_in_array(name, arrays[name])]
    found = own
    holder = data
    while not found and holder.name != "/":
        holder = holder.parent
        found = _in_attributes(holder, data.shape)
    if not found:
        lists = [
            name for name, shape in shapes.items() if len(shape) == 1 and _is_named(leaf(name))
        ]
        found = [_in_array(n, arrays[n]) for n in lists if _fits(arrays[n].size, data.shape)]
    # PRISMA's file has List_Cw_Vnir for VNIR_Cube, and List_Cw_Swir for SWIR_Cube.
    shared = [len({*_words(each.name)} & {*_words(image)}) for each in found]
    return [each for each, count in zip(found, shared, strict=True) if count == max(shared)]


def centres_for(path: Path, found: list[Centres], bands: int) -> Centres | None:
    """Return the list that has one for each band, unless several differ."""
    fitting = [each for each in found if each.values.size == bands]
    if not fitting:
        return None
    first = fitting[0]
    for other in fitting[1:]:
        # The same list may be there in two units.
        if not np.allclose(first.values * other.values[0], other.values * first.values[0]):
            message = "%s: ignoring the wavelengths: they could be %s or %s"
            log.warning(message, path, first.name, other.name)
            return None
    return first


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _is_named(name: str) -> bool:
    words = " ".join(_words(name))
    return bool(_NAME.search(words)) and not _OTHER_LISTS.search(words)


def _fits(count: int, shape: tuple[int, ...]) -> bool:
    return count in shape and count <= MAX_BANDS


def _in_array(name: str, data: Any) -> Centres:
    return Centres(name, np.ravel(data[()]), text_of(attribute(data, "units", "Units")))


def _in_attributes(holder: Any, shape: tuple[int, ...]) -> list[Centres]:
    names = [name for name in holder.attrs if isinstance(name, str)]
    units = [name for name in names if re.fullmatch(r"(?i)wavelengths?[ _]?units?", name)]
    return [
        Centres(name, values, text_of(attribute(holder, f"{name}_units", *units)))
        for name in filter(_is_named, names)
        for values in _numbers(holder, name)
        if _fits(values.size, shape)
    ]


def _numbers(holder: Any, name: str) -> Iterator[NDArray[Any]]:
    """Yield an attribute's numbers if it holds any, also as text such as `{400, 410}`."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        values = np.ravel(holder.attrs[name])
        if values.dtype.kind not in "uif":
            text = " ".join(map(text_of, values))
            values = np.array(re.findall(r"[^\s,;{}\[\]()]+", text), float)
        yield values
