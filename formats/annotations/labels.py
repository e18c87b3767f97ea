"""Label maps: one whole number per pixel, from any format a cube can have, or a RUN folder."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cubes.envi import EnviCube, split_list
from ..cubes.map_info import MapInfo
from ..cubes.opening import Cube, open_image
from ..errors import SwathError
from ..limits import MAX_LABEL, check_loadable
from ..paths import PathLike
from .features import is_vector

log = logging.getLogger(__name__)

Colour = tuple[int, int, int]
_MAX_COLOURS = 255


@dataclass(frozen=True)
class Labels:
    """A label for each pixel, and what the file says of them."""

    values: NDArray[Any]
    """[lines, samples], uint8 or uint16. 0 is unlabelled, or no data."""
    names: tuple[str, ...] | None = None
    """Of labels 1, 2, ...: `names[k]` belongs to label k + 1, which is network output k."""
    colours: tuple[Colour, ...] | None = None
    """Likewise, from a colour image or an ENVI class lookup."""
    from_colours: bool = False
    """Whether the numbers were made up by sorting the colours of an image."""
    from_names: bool = False
    """Whether they were made up by sorting the names of classes."""
    zero_name: str | None = None
    """What the file calls label 0."""
    map_info: MapInfo | None = None
    """Where the pixels lie on the map, if the file says."""


def open_labels(
    path: PathLike,
    key: str | None = None,
    *,
    colours: Sequence[Colour] | None = None,
    unlabelled: int = 0,
) -> Labels:
    """Read a label map.

    In a colour image, `colours[k]` is label k + 1 and black, unless listed, is unlabelled.

    Without `colours`, those in the image are numbered in ascending order of (red, green, blue). NaN
    and the file's ignore value become `unlabelled`.

    `path` is a RUN folder, or with `key` anything that `open_cube` takes. Raises SwathError unless
    it holds one band of whole numbers, or 8-bit colour.
    """
    if is_vector(path):
        cause = "holds shapes on the ground, not a label for each pixel"
        raise SwathError(path, cause, "Give it as the truth of a class map, or to train one.")
    if Path(path).is_dir():
        if not Path(path, "classes.hdr").is_file():
            cause = "is a folder with no classes.hdr"
            raise SwathError(path, cause, "Name a RUN folder or a file of labels.")
        path = Path(path, "classes.hdr")
    with open_image(path, key, labels=True) as cube:
        coloured = cube.bands in (3, 4) and cube.dtype == np.uint8
        if cube.bands != 1 and not coloured and not (cube.bands == 2 and cube.masked):
            cause = f"has {cube.bands} bands of {cube.dtype}, so it is not a label map"
            raise SwathError(path, cause, "Labels are one band of whole numbers, or 8-bit colour.")
        check_loadable(path, cube.lines * cube.line_bytes)
        values = cube.read(0, cube.lines)
        hidden = ~cube.read_mask(0, cube.lines) if cube.masked else None
        if coloured:
            if hidden is not None:
                values.transpose(0, 2, 1)[hidden] = 0
            return replace(_from_colours(values, colours, path), map_info=cube.map_info)
        return Labels(
            _whole_numbers(values[:, 0], cube, unlabelled, hidden),
            cube.class_names[1:] or None,
            _lookup(cube),
            zero_name=cube.class_names[0] if cube.class_names else None,
            map_info=cube.map_info,
        )


def hex_colour(colour: Sequence[int]) -> str:
    return "#" + bytes(colour).hex()


def _whole_numbers(
    values: NDArray[Any], cube: Cube, unlabelled: int, hidden: NDArray[np.bool_] | None
) -> NDArray[Any]:
    values = values.astype(np.result_type(values, np.min_scalar_type(unlabelled)), copy=False)
    if hidden is not None:
        values[hidden] = unlabelled
    if cube.ignore_value is not None:
        with np.errstate(over="ignore"):
            values[values == cube.ignore_value] = unlabelled
    if values.dtype.kind == "f":
        values[np.isnan(values)] = unlabelled
        if (values != np.round(values)).any():
            raise SwathError(cube.path, "holds fractions", "Labels must be whole numbers.")
    low, high = values.min(), values.max()
    if low < 0 or high > MAX_LABEL:
        fix = f"Number the classes from 1 to at most {MAX_LABEL}, with 0 for unlabelled."
        raise SwathError(cube.path, f"holds the label {low if low < 0 else high}", fix)
    return narrowed(values)


def narrowed(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(np.uint8 if values.max() < 256 else np.uint16, copy=False)


def _lookup(cube: Cube) -> tuple[Colour, ...] | None:
    fields = cube.fields if isinstance(cube, EnviCube) else {}
    try:
        lookup = bytes(map(int, split_list(fields.get("class lookup", ""))))[3:]
    except ValueError:
        lookup = b""
    return tuple(zip(lookup[::3], lookup[1::3], lookup[2::3], strict=False)) or None


def _from_colours(image: NDArray[Any], colours: Sequence[Colour] | None, path: object) -> Labels:
    red, green, blue = (image[:, band].astype(np.uint32) for band in range(3))
    packed = red << 16 | green << 8 | blue
    if image.shape[1] == 4:
        packed[image[:, 3] == 0] = 0
    present = np.unique(packed)
    found = [(code >> 16, code >> 8 & 255, code & 255) for code in present[:4096].tolist()]
    if colours is None and np.array_equal(red, green) and np.array_equal(red, blue):
        return Labels((packed & 255).astype(np.uint8))  # indices that were saved as RGB
    if np.count_nonzero(present) > _MAX_COLOURS:
        cause = f"has {len(present)} colours, too many for a label map"
        raise SwathError(path, cause, "Save the labels without smoothing or lossy compression.")
    invented = colours is None
    if colours is None:
        colours = [colour for colour in found if any(colour)]
        legend = ", ".join(f"{k} = {hex_colour(colour)}" for k, colour in enumerate(colours, 1))
        log.info("%s: numbering the colours %s", path, legend)
    numbers = {(0, 0, 0): 0} | {colour: k for k, colour in enumerate(colours, 1)}
    if unknown := [hex_colour(colour) for colour in found if colour not in numbers]:
        cause = f"has colours that belong to no class: {', '.join(unknown[:8])}"
        raise SwathError(path, cause, "List every class's colour, in the order of the classes.")
    table = np.array([numbers[colour] for colour in found], np.min_scalar_type(len(colours)))
    return Labels(
        table[np.searchsorted(present, packed)], colours=tuple(colours), from_colours=invented
    )
