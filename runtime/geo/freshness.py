"""Tells whether a map that is already on disk still shows its RUN's results."""

from __future__ import annotations

import functools
import json
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...formats.annotations.instances import read_instances
from ...formats.cubes.cube import BLOCK_BYTES, Cube, decoding
from ...formats.cubes.location import locate
from ...formats.cubes.map_info import Transform
from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError, require
from ...formats.run.events import read_events
from ...formats.run.folder import CLASSES, read_report
from ...formats.run.layers import LAYERS
from ...formats.run.scene import SCENE, read_scene
from .maps import layer_raster
from .writing.cog import RECORD_TAG, TRACK_TAG
from .writing.geojson import CLOSING, OPENING, RECORD_KEY
from .writing.record import MapRecord, results_digest

_OLDER = "was made before its RUN's present results"
_FIRST_LINE_BYTES = 1 << 16


@dataclass(frozen=True)
class Verdict:
    """What is known of the map at `path`.

    Attributes:
        fault: Why it cannot stand for its RUN, or None.
        partial: Whether its only fault is that it shows some of the lines.
        repeatable: Whether Swath made it without options, so that making it again loses nothing.
        certain: False if it has no record, and nothing else shows whether it is up to date.
    """

    path: Path
    fault: str | None = None
    partial: bool = False
    repeatable: bool = False
    certain: bool = True

    def error(self) -> SwathError:
        fix = "Remove the RUN's maps, and run swath georef on it again."
        if self.partial:
            fix = f"{fix[:-1]}; or, for a mosaic of only those lines, name the map itself."
        return SwathError(self.path, self.fault or "", fix)


def read_record(path: Path) -> MapRecord | None:
    """Read a GeoTIFF's or a GeoJSON's record, if it has one. Raise SwathError if it is damaged."""
    if path.suffix.lower() != ".geojson":
        tags = _tags(path)
        with decoding(path, "a map"):
            return MapRecord.from_json(json.loads(tags[RECORD_TAG])) if RECORD_TAG in tags else None
    with decoding(path, "GeoJSON"), path.open("rb") as file:
        first = file.readline(_FIRST_LINE_BYTES)
        if not (first.startswith(OPENING.encode()) and first.endswith(b'"features": [\n')):
            return None
        file.seek(max(file.seek(0, os.SEEK_END) - 16, 0))
        if not file.read().rstrip().endswith(CLOSING.strip().encode()):
            raise ValueError("it is cut short")
        stored = json.loads(first + CLOSING.encode()).get(RECORD_KEY)
        return MapRecord.from_json(stored) if stored else None


def run_of(path: Path, record: MapRecord | None) -> Path | None:
    """Find the RUN that a map with this record was made from, if it is still in its place."""
    if record is None:
        return None
    run = Path(os.path.normpath(path.resolve().parent / record.run))
    # A folder's name may have been given to another flight since. A live flight has no fingerprint.
    if (run / SCENE).is_file() and (record.source or record.run == "."):
        return run if read_report(run).get("inputs", {}).get("source") == record.source else None
    return None


class Results:
    """A RUN's present results, against which its maps are judged."""

    def __init__(self, run: Path) -> None:
        self._run = run
        self._scene = read_scene(run)
        with open_cube(run / CLASSES) as classes:
            self._lines = classes.lines

    @functools.cached_property
    def _digest(self) -> str:
        return results_digest(self._run, self._scene, self._lines)

    def judge(self, *paths: Path) -> list[Verdict]:
        """Judge maps that were made together, with the class map first."""
        verdicts: list[Verdict] = []
        for path in paths:
            try:
                verdicts.append(self._judge(path, verdicts[0] if verdicts else None))
            except SwathError as error:
                if error.subject != str(path):
                    raise
                verdicts.append(Verdict(path, error.cause))
        return verdicts

    def _judge(self, path: Path, first: Verdict | None) -> Verdict:
        if record := read_record(path):
            verdict = Verdict(path, repeatable=not record.with_options)
            if record.results != self._digest:
                return replace(verdict, fault="does not show its RUN's present results")
            return self._partial(verdict, *record.lines) if record.lines else verdict
        # Without a record it is from an earlier release, or the user's own.
        if path.suffix.lower() == ".geojson":
            return self._judge_objects(path, first)
        if (info := self._scene.map_info) and TRACK_TAG not in _tags(path):
            return self._compare_rows(path, *locate(info, self._run))
        return self._judge_by_age(path)

    def _partial(self, verdict: Verdict, first: int, stop: int) -> Verdict:
        fault = f"shows only lines {first}:{stop} of its RUN's {self._lines}"
        return replace(verdict, fault=fault, partial=True)

    def _compare_rows(self, path: Path, grid: Transform, wkt: str | None) -> Verdict:
        """Compare a map on the cube's own grid, whose rows are the RUN's lines."""
        other = Verdict(path, "does not show its RUN's present results, or has been edited")
        layer = next((each for each in LAYERS if path.name == layer_raster(each)), None)
        with (
            open_cube(path) as placed,
            open_cube(self._run / (layer.file if layer else CLASSES)) as results,
        ):
            first = self._first_line(placed, grid)
            if first is None or first + placed.lines > results.lines:
                return other
            if not (layer or len(placed.class_names) == len(self._scene.classes) + 1):
                return other
            stop = first + placed.lines
            unequal = _first_unequal_line(placed, results, first)
            # A system that the cube does not name came from --crs.
            own = Verdict(
                path, repeatable=bool(wkt or not (placed.map_info and placed.map_info.wkt))
            )
        if placed.lines == results.lines:
            return own if unequal is None else other
        # A stop computes the last rows as if the flight ended there, and a resumed run redoes them.
        redone = read_report(self._run).get("resumed_at_line")
        if unequal is not None and (redone is None or unequal < redone):
            return other
        verdict = self._partial(own, first, stop)
        return verdict if unequal is None else replace(verdict, partial=False)

    def _first_line(self, placed: Cube, grid: Transform) -> int | None:
        """Return the line in a map's top row, or None if the map is not on the cube's grid."""
        theirs = placed.map_info and placed.map_info.transform
        if not theirs or (placed.samples, placed.bands) != (self._scene.samples, 1):
            return None
        a, b, c, d, e, f = grid
        line = round(((theirs[2] - c) * b + (theirs[5] - f) * e) / (b * b + e * e))
        wanted = a, b, c + b * line, d, e, f + e * line
        close = np.allclose(theirs, wanted, rtol=0, atol=math.hypot(b, e) / 1000)
        return line if close and line >= 0 else None

    def _judge_objects(self, path: Path, raster: Verdict | None) -> Verdict:
        with path.open("rb") as file:
            untouched = file.readline(_FIRST_LINE_BYTES) == f'{OPENING}"features": [\n'.encode()
        if raster and raster.fault:
            return replace(raster, path=path, repeatable=raster.repeatable and untouched)
        if not (untouched and self._scene.map_info):
            return self._judge_by_age(path)
        with decoding(path, "GeoJSON"):
            shown = {feature["id"] for feature in json.loads(path.read_bytes())["features"]}
        middles = ((each.id, (each.box[1] + each.box[3]) / 2) for each in read_instances(self._run))
        if shown == {number for number, line in middles if 0 <= int(line) < self._lines}:
            return Verdict(path, repeatable=True)
        return Verdict(path, "does not hold its RUN's present objects, or has been edited")

    def _judge_by_age(self, path: Path) -> Verdict:
        """Go by the files' times. A copy reorders those, so the RUN's own log must agree."""
        made = path.stat().st_mtime
        if made < (self._run / CLASSES).stat().st_mtime:
            ended = max((event.time for event in read_events(self._run)), default=None)
            resumed = read_report(self._run).get("resumed_at_line") is not None
            if resumed if ended is None else made < ended:
                return Verdict(path, _OLDER)
        return Verdict(path, certain=False)


def _tags(path: Path) -> dict[str, str]:
    rasterio = require("rasterio", "geo", path)
    # The cube's reader notices a file that is cut short.
    with open_cube(path), decoding(path, "a map"), rasterio.open(path.absolute()) as file:
        return dict(file.tags())


def _first_unequal_line(placed: Cube, results: Cube, first: int) -> int | None:
    step = max(BLOCK_BYTES // placed.line_bytes, 1)
    for top in range(0, placed.lines, step):
        rows = placed.read(top, top + step)
        unequal = (rows != results.read(first + top, first + top + len(rows))).any(axis=(1, 2))
        if unequal.any():
            return first + top + int(unequal.argmax())
    return None
