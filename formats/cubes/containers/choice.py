"""Which of a file's arrays is the image, and which holds its wavelengths."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import SwathError
from ...limits import MAX_BANDS
from ..wavelengths import to_nanometres

Shapes = Mapping[str, tuple[int, ...]]

_WAVELENGTHS = re.compile(r"(wavelengths?|wl|wvl|lambda)(_nm|_um)?", re.IGNORECASE)


def leaf(name: str) -> str:
    """Return an array's own name, without those of the groups or structs around it."""
    return re.split(r"[./]", name)[-1]


def choose(
    path: Path, shapes: Shapes, key: str | None, rank: int, preferred: Collection[str] = ()
) -> str:
    """Pick the array that `key` names; else the only one of `rank` dimensions, or preferred."""
    images = [name for name, shape in shapes.items() if len(shape) in (2, 3)]
    if key is None:
        wide = [name for name in images if min(shapes[name][:2]) > 1 or len(shapes[name]) == 3]
        fitting = [name for name in wide if len(shapes[name]) == rank] or wide or images
        fitting = [name for name in fitting if leaf(name).lower() in preferred] or fitting
        cause = "holds several arrays that could be meant" if fitting else "holds no image"
    else:
        fitting = [name for name in images if name == key.lstrip("/")]
        fitting = fitting or [name for name in images if leaf(name) == key]
        cause = f"has {'several images' if fitting else 'no image'} named {key!r}"
    if len(fitting) == 1:
        return fitting[0]
    if not images:
        raise SwathError(path, cause, "Save a numeric array of lines x samples x bands in it.")
    listed = (fitting or images)[:20]
    listing = ", ".join(f"{name} ({' x '.join(map(str, shapes[name]))})" for name in listed)
    raise SwathError(path, cause, f"Write {path.name}:NAME, with one of {listing}.")


def wavelength_array(shapes: Shapes, image: str, counts: Collection[int]) -> str | None:
    """Find the wavelength array that has one of `counts` values and lies nearest to the image."""
    found = [
        name
        for name, shape in shapes.items()
        if _WAVELENGTHS.fullmatch(leaf(name)) and np.prod(shape) == max(shape, default=0)
        if max(shape) in counts and max(shape) <= MAX_BANDS
    ]
    groups = set(re.split(r"[./]", image)[:-1])
    return max(found, key=lambda name: len(groups & set(re.split(r"[./]", name))), default=None)


def nanometres(values: NDArray[Any], units: str, path: Path) -> tuple[float, ...] | None:
    return to_nanometres([str(value) for value in np.ravel(values)], units, values.size, path)
