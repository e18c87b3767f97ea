"""Finds a mosaic's flight lines, and gives each a map that shows its present results."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path

from ....formats.annotations.instances import has_instances
from ....formats.errors import SwathError
from ....formats.run.scene import SCENE, read_scene
from ....formats.run.track import Mount
from ...geometry.navigation import Navigation, is_given
from ..freshness import Results, Verdict, read_record, run_of
from ..maps import OBJECTS, RASTER, MapFiles, warn_of_unfinished, write_flight_lines, write_maps
from ..origin import checked_cube, unfinished, warn_of_fault
from ..track.recorded import given_options
from .strips import MosaicStrip, open_strip

log = logging.getLogger(__name__)


def flight_lines(path: Path) -> list[Path]:
    """List the RUN folders under `path`, or `path` itself if it is a RUN or a map."""
    if path.is_file() or (path / SCENE).exists():
        return [path]
    if found := sorted(scene.parent for scene in path.rglob(SCENE)):
        return found
    cause = "holds no RUN folder" if path.exists() else "does not exist"
    raise SwathError(path, cause, "Name RUN folders, or the folder that swath batch wrote.")


def objects_of(source: Path) -> Path | None:
    """Return the GeoJSON that `georeference` has written for a RUN or beside a map, if it has."""
    folder = source.parent if source.name == RASTER else source
    path = folder / OBJECTS if folder.is_dir() else source.with_suffix(".geojson")
    return path if path.is_file() else None


def strips_of(
    sources: Sequence[Path], navigation: Navigation, scratch: Path, split_turns: bool
) -> Iterator[MosaicStrip]:
    """Open each flight line's map. A RUN that has none to use is placed in `scratch`."""
    remounted = any(is_given(navigation, each.name) for each in fields(Mount))
    _check_applies(sources, [*["--split-turns"] * split_turns, *given_options(navigation)])
    for number, source in enumerate(sources):
        if split_turns and source.is_dir():
            _check_options_kept(source, navigation)
            yield from _split(source, navigation, scratch / f"{number}.tif")
            continue
        raster = source / RASTER if source.is_dir() else source
        objects = objects_of(source)
        if source.is_dir() and (navigation.casts_rays or remounted or not _is_mapped(source)):
            _check_options_kept(source, navigation)
            raster = scratch / f"{number}.tif"
            objects = raster.with_suffix(".geojson") if has_instances(source) else None
            write_maps(source, MapFiles(raster=raster, objects=objects), navigation)
        strip = open_strip(str(source), raster, objects)
        if not source.is_dir():
            _check_named_map(raster, objects)
        if strip:
            yield strip
        else:
            log.warning("%s: its map is empty", source)


def _check_applies(sources: Sequence[Path], options: Sequence[str]) -> None:
    """Refuse options that place RUNs if there is none, and name the maps that they pass over."""
    maps = [each for each in sources if not each.is_dir()]
    if options and maps:
        cause = f"is a map already, which {' '.join(options)} cannot change"
        if len(maps) == len(sources):
            raise SwathError(maps[0], cause, "Name its RUN folder instead, or leave that out.")
        for each in maps:
            log.warning("%s: %s; it is used as it is", each, cause)


def _check_options_kept(run: Path, navigation: Navigation) -> None:
    """Do not let a RUN be placed again, unnoticed, without the options of its own map."""
    path = run / RASTER
    path = path if path.exists() else path.with_stem(f"{path.stem}.1")  # from --split-turns
    record = None
    with contextlib.suppress(SwathError):  # a damaged map says nothing, and is not used
        record = read_record(path) if path.exists() else None
    if record is None or not record.with_options or record.navigation == ():
        return
    given = {_option_name(each) for each in given_options(navigation)}
    lost = [each for each in record.navigation or () if _option_name(each) not in given]
    cause = f"was made with {' '.join(lost) or 'options'}, which placing its RUN again"
    if not given:
        fix = "Give the same options here, or give them to swath georef and name its maps."
        raise SwathError(path, f"{cause} would lose", fix)
    if lost:
        log.warning("%s: %s does not use", path, cause)


def _option_name(option: str) -> str:
    return option.partition("=")[0].replace("--no-", "--")


def _split(run: Path, navigation: Navigation, output: Path) -> Iterator[MosaicStrip]:
    for number, maps in enumerate(write_flight_lines(run, output, navigation), 1):
        objects = Path(maps.geojson) if maps.geojson else None
        if strip := open_strip(f"{run}, flight line {number}", Path(str(maps.geotiff)), objects):
            yield strip


def _is_mapped(run: Path) -> bool:
    """Tell whether a RUN's own maps serve. Raise SwathError if only the user can remake them."""
    objects = objects_of(run)
    if not (run / RASTER).exists() or (has_instances(run) and not objects):
        return False
    verdicts = Results(run).judge(
        *filter(None, (run / RASTER, objects if has_instances(run) else None))
    )
    if stale := [each for each in verdicts if each.fault]:
        if not all(each.repeatable for each in verdicts):
            raise stale[0].error()
        log.warning("%s: %s, so the RUN is placed again", stale[0].path, stale[0].fault)
        return False
    _check_run(run, verdicts)
    return True


def _check_named_map(raster: Path, objects: Path | None) -> None:
    """Check a map that was named itself, and so may show only some lines, against its RUN."""
    record = read_record(raster)
    in_run = raster.name == RASTER and (raster.parent / SCENE).is_file()
    run = raster.parent if in_run else run_of(raster, record)
    if run is None:
        if record and record.unfinished:
            warn_of_unfinished(raster, record.unfinished)
        return
    verdicts = Results(run).judge(*filter(None, (raster, objects if has_instances(run) else None)))
    for each in verdicts:
        if each.fault and not each.partial:
            raise each.error()
    _check_run(run, verdicts)


def _check_run(run: Path, verdicts: Sequence[Verdict]) -> None:
    """Make the checks that `georeference` would, of a RUN whose maps are used as they are."""
    scene = read_scene(run)
    checked_cube(run, scene)
    if shortfall := unfinished(run, scene):
        warn_of_unfinished(run, shortfall)
    else:
        warn_of_fault(run)
    if doubtful := next((each for each in verdicts if not each.certain), None):
        message = "%s: does not record what it was made from, so it is taken to be up to date"
        log.warning(message, doubtful.path)
