"""The facts that `swath info` gives."""

import contextlib
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .annotations.instances import InstanceReader, has_instances
from .cubes.envi import open_envi, split_list
from .cubes.opening import Cube, open_cube
from .errors import SwathError
from .model.folder import MANIFEST, PLAIN_GRAPH, manifest_of, open_model
from .paths import PathLike
from .progress import progress_bar
from .run.folder import CLASSES, REPORT, read_report

Pixel = tuple[int, int]


def describe(path: PathLike, pixel: Pixel | None = None) -> dict[str, Any]:
    """Return what `swath info --json` prints of the cube, MODEL folder or RUN folder at `path`.

    `pixel` is a (line, sample) from 0, whose values are added. Raises SwathError if `path` is none
    of these, or the pixel lies outside it.
    """
    path = Path(path)
    if not path.is_dir():
        facts = _cube(path, pixel)
    elif (path / REPORT).exists() or (path / CLASSES).exists():
        facts = _run(path, pixel)
    elif (path / MANIFEST).exists() or (path / PLAIN_GRAPH).exists():
        if pixel is not None:
            raise SwathError(path, "is a MODEL folder, which has no pixels", "Leave out --pixel.")
        facts = {"kind": "model", "path": str(path)} | manifest_of(open_model(path))
    else:
        cause = f"is a folder with neither {MANIFEST} nor {REPORT}"
        raise SwathError(path, cause, "Name a cube's file, a MODEL folder or a RUN folder.")
    return {key: _plain(value) for key, value in facts.items()}


def _cube(path: Path, pixel: Pixel | None) -> dict[str, Any]:
    with open_cube(path) as cube:
        facts: dict[str, Any] = {
            "kind": "cube",
            "path": str(cube.path),
            "format": cube.format,
            "lines": cube.lines,
            "samples": cube.samples,
            "bands": cube.bands,
            "dtype": cube.dtype.name,
            "wavelengths_nm": cube.wavelengths_nm,
            "ignore_value": cube.ignore_value,
            "bad_bands": cube.bad_bands,
            "scale": cube.scaling and _per_band(cube.scaling.gain),
            "offset": cube.scaling and _per_band(cube.scaling.offset),
            "masked": cube.masked,
            "dark_start": cube.dark_start,
            "exposure": dict(cube.exposure),
        }
        return facts if pixel is None else facts | {"spectrum": _spectrum(cube, pixel)}


def _per_band(values: tuple[float, ...]) -> float | tuple[float, ...]:
    return values[0] if len(set(values)) == 1 else values


def _run(folder: Path, pixel: Pixel | None) -> dict[str, Any]:
    facts = {"kind": "run", "path": str(folder)} | read_report(folder)
    if "images" in facts and pixel is None:  # a detector's run over a folder, which has no map
        return facts
    if has_instances(folder):
        log = InstanceReader(folder)
        counts = Counter(each.category_id for each in log.read())
        facts["objects"] = counts.total()
        facts["class_objects"] = [
            {"id": key, "name": name, "objects": counts[key]}
            for key, name in log.categories.items()
        ]
    header = (folder / CLASSES).with_suffix(".hdr")
    if not header.is_file():
        raise SwathError(folder, "has no class map", "If the run was cut short, use --resume.")
    with contextlib.closing(open_envi(header)) as classes:
        if classes.bands != 1 or classes.dtype != np.uint8:
            raise SwathError(header, "is not one band of uint8", "Copy the RUN folder again.")
        names = dict(enumerate(split_list(classes.fields.get("class names", ""))))
        facts |= {"lines": classes.lines, "samples": classes.samples}
        if pixel is not None:
            (label,) = _spectrum(classes, pixel)
            facts |= {"class": label, "class_name": names.get(label)}
        facts["class_pixels"] = [
            {"class": label, "name": names.get(label), "pixels": count}
            for label, count in enumerate(_histogram(classes))
            if count or label in names
        ]
    return facts


def _histogram(classes: Cube) -> list[int]:
    counts = np.zeros(256, np.int64)
    step = max((1 << 20) // classes.samples, 1)
    with progress_bar("counting", classes.lines, "line") as bar:
        for start in range(0, classes.lines, step):
            rows = classes.read(start, start + step)
            counts += np.bincount(rows.ravel(), minlength=256)
            bar.update(len(rows))
    return [int(count) for count in counts]


def _spectrum(cube: Cube, pixel: Pixel) -> list[Any]:
    line, sample = pixel
    if not (0 <= line < cube.lines and 0 <= sample < cube.samples):
        fix = f"Lines run from 0 to {cube.lines - 1} and samples from 0 to {cube.samples - 1}."
        raise SwathError(cube.path, f"has no pixel at line {line}, sample {sample}", fix)
    return list(cube.read(line, line + 1)[0, :, sample].tolist())


def _plain(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by None."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
