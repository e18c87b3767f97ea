"""`swath georef`: from a RUN folder or a cube to files that open in a GIS."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from ...formats.annotations.instances import has_instances
from ...formats.cubes.opening import converted, open_cube
from ...formats.errors import SwathError, require
from ...formats.new_file import NewFiles, check_new
from ...formats.paths import PathLike
from ...formats.run.folder import CLASSES, read_report
from ...formats.run.layers import LAYERS, Layer, layers_in
from ...formats.run.scene import SCENE, read_scene
from ...formats.run.track import Mount
from ..geometry.navigation import Navigation, is_given
from ..output import errors_only
from .origin import checked_cube, unfinished, warn_of_fault
from .placing.choosing import Scan, place
from .placing.mesh import Mesh
from .placing.placement import system, system_name
from .track.recorded import given_options, with_recorded
from .writing.cog import CACHE_BYTES, write_cog
from .writing.geojson import features, write_features
from .writing.igm import igm_files, writing_igm
from .writing.record import MapRecord, results_digest

log = logging.getLogger(__name__)

RASTER, OBJECTS = "classes.tif", "instances.geojson"


@dataclass(frozen=True)
class Maps:
    """What was written.

    Attributes:
        geotiff: Its path, or None.
        geojson: Its path, or None.
        crs: The map's coordinate system, such as "EPSG:32631".
        transform: The GeoTIFF's, in rasterio's order.
        height: Of the map, in pixels.
        width: Of the map, in pixels.
        lines: Scan lines asked for.
        lines_placed: Those whose place is known.
        objects: How many the GeoJSON holds.
        igm: The path of its data, or None.
        heights: The datums of the log's and the ground's heights, in words.
        samples_missed: Of the placed lines, those whose ray met no terrain or that the IGM lacks.
        confidence: The path of a second GeoTIFF, if the RUN has confidence.img.
        left_out: How many raw lines are not placed, for each reason in docs/maps.md.
        flight_lines: The straight parts between a logged flight's turns, each as its first line
            and the one after its last. `georeference` takes one as its `lines`.
        novelty: The path of another GeoTIFF, if the RUN has novelty.img.
    """

    geotiff: str | None
    geojson: str | None
    crs: str | None
    transform: tuple[float, ...]
    height: int
    width: int
    lines: int
    lines_placed: int
    objects: int | None
    igm: str | None = None
    heights: str | None = None
    samples_missed: int = 0
    confidence: str | None = None
    left_out: dict[str, int] = field(default_factory=dict, hash=False)
    flight_lines: tuple[tuple[int, int], ...] = ()
    novelty: str | None = None


@dataclass(frozen=True)
class MapFiles:
    """The files to write. None leaves one out."""

    raster: Path | None = None
    layers: Mapping[Layer, Path] = field(default_factory=dict)
    objects: Path | None = None
    igm: tuple[Path, Path] | None = None


def georeference(
    source: PathLike,
    output: PathLike | None = None,
    *,
    navigation: Navigation | None = None,
    crs: str | None = None,
    lines: tuple[int, int | None] | None = None,
    igm: PathLike | None = None,
) -> Maps:
    """Place a RUN folder's results, or a cube: by `navigation`, its map info, or an IGM or GLT.

    `output` ends in .tif, and a detector's objects go beside it; or in .geojson, for those alone.
    By default both go into the RUN folder. No file is replaced, and after a failure none is left.

    `source` is the folder or cube. `crs`, such as "EPSG:32618", is the map's for raw lines (by
    default UTM), and otherwise that of an input which names none. `lines` is the first line to
    place and the one to stop before. `igm` names an ENVI image for each pixel's position. Raises
    SwathError if an output exists or cannot be written whole, nothing places the source, the
    header of a RUN's cube has changed since the run, or the `geo` extra is missing.
    """
    source = Path(source)
    if source.name in (CLASSES, "classes.hdr") and (source.parent / SCENE).exists():
        source = source.parent
    raster, objects = _outputs(source, output)
    layers = _layer_outputs(source, raster, output) if raster else {}
    outputs = MapFiles(raster, layers, objects, igm_files(Path(igm)) if igm else None)
    return write_maps(source, outputs, navigation, crs, lines)


def write_maps(
    source: Path,
    outputs: MapFiles,
    navigation: Navigation | None = None,
    crs: str | None = None,
    lines: tuple[int, int | None] | None = None,
) -> Maps:
    """Do the work of `georeference`, for the files that `outputs` names."""
    raster, objects = outputs.raster, outputs.objects
    positions = outputs.igm
    navigation = navigation or Navigation()
    with_options = bool(crs) or _has_settings(navigation)
    given = given_options(navigation)
    scene = read_scene(source) if source.is_dir() else None
    raw = not (scene and scene.map_info) or navigation.casts_rays or navigation.positions
    if scene and scene.region and raw:
        cause = f"holds only {scene.region} of its cube, which raw lines' navigation does not fit"
        raise SwathError(source, cause, "Run the whole cube, and give --lines here instead.")
    navigation = with_recorded(navigation, source) if scene else navigation
    if objects:
        require("shapely", "geo", objects)
    named_crs = None if crs is None else system(crs)
    with NewFiles() as together, contextlib.ExitStack() as files:
        files.enter_context(require("rasterio", "geo", source).Env(GDAL_CACHEMAX=CACHE_BYTES))
        # Before the results are opened, so that a run which ends just now does not pass for whole.
        shortfall = unfinished(source, scene) if scene else None
        cube = files.enter_context(
            open_cube(source / CLASSES) if scene else converted(open_cube(source))
        )
        origin = Path(navigation.cube) if navigation.cube else None
        if origin and not origin.is_file():
            raise SwathError(origin, "is not a file", "Name the cube that the RUN was made from.")
        origin = checked_cube(source, scene, origin) if scene else origin or cube.path
        wanted = _lines(source, cube.lines, lines)
        record = None
        if scene:
            record = MapRecord(
                run=str(source.resolve()),
                source=read_report(source).get("inputs", {}).get("source"),
                results=results_digest(source, scene, cube.lines),
                lines=(wanted.start, wanted.stop) if len(wanted) < cube.lines else None,
                with_options=with_options,
                unfinished=shortfall,
                navigation=given,
            )
        info = scene.map_info if scene else cube.map_info
        scan = Scan(source, origin, (cube.lines, cube.samples), wanted, info)
        placement = place(scan, navigation, named_crs, files)
        if placement.crs is None:
            cause = "has map info that names no known coordinate system"
            if objects:
                raise SwathError(source, cause, "Name it with --crs, such as EPSG:32618.")
            log.warning("%s: %s; --crs can name it", source, cause)
        if positions:
            if not isinstance(placement, Mesh):
                cause = "is placed on a grid, not pixel by pixel"
                raise SwathError(source, cause, "Leave out --igm.")
            files.enter_context(writing_igm(*positions, placement, together))
        if raster:
            classes = scene.classes if scene else None
            write_cog(raster, cube, classes, placement, together, _text(record, raster))
        count = None
        if objects:
            found = features(source, placement, cube.samples)
            count = write_features(objects, found, together, _text(record, objects))
        for layer, path in outputs.layers.items():
            if isinstance(placement, Mesh):
                placement.on_lines = None  # the IGM has had them
            levels = files.enter_context(open_cube(source / layer.file))
            write_cog(path, levels, None, placement, together, _text(record, path))
    if shortfall:
        warn_of_unfinished(source, shortfall)
    elif scene:
        warn_of_fault(source)
    if missed := placement.missed if isinstance(placement, Mesh) else 0:
        where = "meet no terrain; --ground-height can stand in for the DEM's holes and edges"
        log.warning("%d samples %s", missed, where if navigation.dem else "have no position")
    return Maps(
        geotiff=str(raster) if raster else None,
        geojson=str(objects) if objects else None,
        crs=system_name(placement.crs) if placement.crs else None,
        transform=tuple(map(float, placement.grid.transform)),
        height=placement.grid.height,
        width=placement.grid.width,
        lines=len(wanted),
        lines_placed=placement.placed,
        objects=count,
        igm=str(positions[0]) if positions else None,
        heights=placement.heights,
        samples_missed=missed,
        left_out=dict(placement.left_out),
        flight_lines=placement.flight_lines,
        **{layer.name: str(path) for layer, path in outputs.layers.items()},
    )


def write_flight_lines(
    source: Path,
    output: Path,
    navigation: Navigation | None = None,
    crs: str | None = None,
    lines: tuple[int, int | None] | None = None,
) -> list[Maps]:
    """Write a map of each straight flight line, named as `output` with its number from 1.

    All share one system and one pixel size. A source that no log places has no turns to find, and
    gives one map. Raises SwathError as `georeference` does, and if nothing is flown straight.
    """
    navigation = navigation or Navigation()
    whole = write_maps(source, MapFiles(), navigation, crs, lines)
    parts: Sequence[tuple[int, int | None] | None] = whole.flight_lines
    if whole.heights is None:
        parts = [lines]
    elif not parts:
        raise SwathError(source, "has no straight flight line", "Leave out --split-turns.")
    else:
        crs = crs or whole.crs
        metres = system(crs or "").axis_info[0].unit_conversion_factor
        navigation = replace(navigation, pixel_size=whole.transform[0] * metres)
    names = [output.with_stem(f"{output.stem}.{k}") for k in range(1, len(parts) + 1)]
    for name in names:
        _outputs(source, name)
    written: list[Maps] = []
    # All but errors has been said of the whole flight.
    with errors_only(), contextlib.ExitStack() as undo:
        undo.callback(_remove, written)
        for name, part in zip(names, parts, strict=True):
            written.append(georeference(source, name, navigation=navigation, crs=crs, lines=part))
        undo.pop_all()
    return written


def _remove(written: Sequence[Maps]) -> None:
    for maps in written:
        legend = maps.geotiff and f"{maps.geotiff}.aux.xml"
        for name in filter(None, (maps.geotiff, legend, maps.geojson, *layer_files(maps).values())):
            Path(name).unlink(missing_ok=True)


def warn_of_unfinished(subject: object, shortfall: str) -> None:
    log.warning("%s: the run is unfinished: %s. Only those are on the map", subject, shortfall)


def _has_settings(navigation: Navigation) -> bool:
    mounted = any(is_given(navigation, each.name) for each in fields(Mount))
    return mounted or navigation != Navigation(cube=navigation.cube)


def _text(record: MapRecord | None, path: Path) -> str | None:
    """Return the record as the map at `path` keeps it."""
    if record is None:
        return None
    return replace(record, run=os.path.relpath(record.run, path.resolve().parent)).to_text()


def _lines(source: Path, total: int, wanted: tuple[int, int | None] | None) -> range:
    first, stop = wanted or (0, None)
    lines = range(first, total if stop is None else min(stop, total))
    if first < 0 or not lines:
        cause = f"has lines 0 to {total - 1}, and none in {first}:{'' if stop is None else stop}"
        raise SwathError(source, cause, "Give --lines FIRST:STOP within those.")
    return lines


def layer_raster(layer: Layer) -> str:
    """Name a layer's map within its RUN."""
    return f"{layer.name}.tif"


def layer_files(maps: Maps) -> dict[str, str]:
    """Return the paths of the layers' maps that were written, by the layers' names."""
    return {each.name: path for each in LAYERS if (path := getattr(maps, each.name))}


def _layer_outputs(source: Path, raster: Path, output: PathLike | None) -> dict[Layer, Path]:
    paths = {}
    for layer in layers_in(source):
        beside = raster.with_stem(f"{raster.stem}.{layer.name}")
        paths[layer] = beside if output else source / layer_raster(layer)
        check_new(paths[layer])
    return paths


def _outputs(source: Path, output: PathLike | None) -> tuple[Path | None, Path | None]:
    detected = source.is_dir() and has_instances(source)
    if output is None and not source.is_dir():
        cause = "is not a RUN folder" if source.exists() else "does not exist"
        raise SwathError(source, cause, "Name a RUN folder, or a cube and -o NAME.tif.")
    path = Path(output or source / RASTER)
    paths: tuple[Path | None, Path | None]
    if path.suffix.lower() in (".tif", ".tiff"):
        beside = path.with_suffix(".geojson") if output else source / OBJECTS
        paths = path, beside if detected else None
    elif path.suffix.lower() != ".geojson":
        raise SwathError(path, "is not the name of a map", "End it in .tif or .geojson.")
    elif not detected:
        raise SwathError(source, "holds no detected objects", "Write a .tif instead.")
    else:
        paths = None, path
    for each in filter(None, paths):
        check_new(each)
    return paths
