"""What a worker does with one flight line."""

from __future__ import annotations

import contextlib
import shutil
from dataclasses import dataclass
from pathlib import Path

from ...formats.annotations.instances import has_instances
from ...formats.errors import SwathError, first_line
from ...formats.run.folder import CLASSES, read_report
from ...formats.run.layers import layers_in
from ..flight.options import RunOptions
from ..flight.run import fly
from ..geo.freshness import Results
from ..geo.maps import OBJECTS, RASTER, MapFiles, layer_raster, write_maps
from ..geo.writing.cog import names_file


@dataclass(frozen=True)
class Outcome:
    """What became of the cube `source`: its `run` folder and `lines`, or the `error`."""

    source: str
    run: str
    status: str
    """`done`, `skipped` because it was finished before, or `failed`."""
    lines: int = 0
    error: str | None = None
    lines_in_other_light: int | None = None
    """As in its run's report."""


def process(
    model: Path,
    source: Path,
    folder: Path,
    maps: bool,
    options: RunOptions,
    gpu_unusable: str | None,
) -> Outcome:
    """Segment one flight line, and return its outcome instead of raising.

    It is safe to repeat after any crash, so a lost worker's task can simply run again.
    """
    try:
        before = _finished_at(folder)
        report = fly(model, source, folder, options, gpu_unusable=gpu_unusable)
        worked = before is None or before != _finished_at(folder)
        if maps and _write_maps(folder):
            worked = True
        status, harmed = "done" if worked else "skipped", report.lines_in_other_light
        return Outcome(str(source), str(folder), status, report.lines_out, None, harmed)
    except Exception as error:
        cause = str(error) if isinstance(error, SwathError) else f"{source}: {first_line(error)}"
        return Outcome(str(source), str(folder), "failed", error=cause)


def _finished_at(folder: Path) -> int | None:
    with contextlib.suppress(SwathError, OSError):
        if read_report(folder).get("status") == "complete":
            return (folder / CLASSES).stat().st_mtime_ns
    return None


def _write_maps(folder: Path) -> bool:
    """Write the maps that are missing or stale, and return whether there were any."""
    raster, objects = folder / RASTER, folder / OBJECTS
    layers = {layer: folder / layer_raster(layer) for layer in layers_in(folder)}
    wanted = [raster, *layers.values(), *([objects] if has_instances(folder) else [])]
    for path in wanted:
        for left in folder.glob(f".{path.name}.*.partial*"):  # by a worker that was killed
            shutil.rmtree(left) if left.is_dir() else left.unlink()
    verdicts = Results(folder).judge(*filter(Path.exists, wanted))
    stale = [each for each in verdicts if each.fault]
    if kept := next((each for each in stale if not each.repeatable), None):
        raise kept.error()
    for each in stale:
        each.path.unlink()
        names_file(each.path).unlink(missing_ok=True)
    missing = [path for path in wanted if not path.exists()]
    if raster not in missing and not verdicts[0].repeatable:
        # Only the class map's own options would put a layer on its grid.
        missing = [path for path in missing if path not in layers.values()]
    if missing:
        outputs = MapFiles(
            raster=raster if raster in missing else None,
            layers={layer: path for layer, path in layers.items() if path in missing},
            objects=objects if objects in missing else None,
        )
        write_maps(folder, outputs)
    return bool(missing)
