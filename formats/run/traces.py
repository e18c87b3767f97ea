"""What a RUN that did not record its cube's header still shows of how that cube was read."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..cubes.cube import Cube
from ..cubes.envi import EnviCube
from ..cubes.growing_image import committed_lines, read_lines
from ..cubes.raw import RawCube
from .fingerprint import differences, place_of
from .folder import PREVIEW
from .scene import SCENE, Scene, read_scene

_COMPARED_LINES = 16
_MIN_VARIED = 32  # pixels that differ from the commonest level, so that chance is ruled out


def traced_differences(run: Path, cube: Cube) -> list[str]:
    """Name what scene.json and the preview show to have changed in the header of `cube`."""
    if not (run / SCENE).is_file():
        return []
    scene = read_scene(run)
    stored = cube.unwrapped
    info = stored.map_info
    if info and scene.region:
        info = info.from_pixel(scene.region.lines[0], scene.region.samples[0])
    changed = differences(place_of(scene.map_info), place_of(info))
    shape = scene.region.whole if scene.region else (scene.lines, scene.samples)
    if shape != (stored.lines, stored.samples):
        return ["size", *changed]
    return _other_storage(run, scene, stored) + changed if isinstance(stored, EnviCube) else changed


def _other_storage(run: Path, scene: Scene, cube: RawCube) -> list[str]:
    """Look for another interleave or byte order that explains the preview, if the cube's does not.

    A preview that no reading explains proves nothing: a sensor profile may have changed it.
    """
    width = 3 * scene.preview_samples
    count = committed_lines(run / PREVIEW, width)
    rows = range(0, count, -(-count // _COMPARED_LINES) or 1)
    preview = read_lines(run / PREVIEW, rows, width).reshape(-1, 3)
    top, stop = scene.region.lines if scene.region else (0, cube.lines)
    lines = [top + row * scene.preview_step for row in rows]
    if not lines or lines[-1] >= stop:
        return []
    first, last = scene.region.samples if scene.region else (0, cube.samples)
    shape = cube.lines, cube.samples, cube.bands

    def explains(interleave: str, stored: np.dtype[Any]) -> bool:
        reading = RawCube(cube.path, cube.format, shape, stored, interleave, cube.offset, cube.file)
        values = np.concatenate([reading.read(line, line + 1) for line in lines])
        bands = values[..., first : last : scene.preview_step].swapaxes(0, 1)
        return _shows(preview, bands.reshape(cube.bands, -1))

    if explains(cube.interleave, cube.stored):
        return []
    orders = cube.stored, cube.stored.newbyteorder()
    for stored, interleave in itertools.product(orders, ("bil", "bip", "bsq")):
        if explains(interleave, stored):
            changed = {
                "interleave": interleave != cube.interleave,
                "byte order": stored != cube.stored,
            }
            return [name for name, differs in changed.items() if differs]
    return []


def _shows(preview: NDArray[np.uint8], bands: NDArray[Any]) -> bool:
    """Tell whether a colour of `[pixels, 3]` rises with one of `[bands, pixels]`, and only then."""
    for colour in preview.T:
        seen = colour > 0
        levels = colour[seen].astype(int)
        if len(levels) - np.bincount(levels, minlength=1).max() < _MIN_VARIED:
            continue
        for band in bands[:, seen]:
            # Among equal values the brightest comes first, so that unequal levels show as a fall.
            if (np.diff(levels[np.lexsort((-levels, band))]) >= 0).all():
                return True
    return False
