"""`swath georef`: from a RUN folder or a cube to files that open in a GIS."""

from __future__ import annotations

import contextlib
import logging
from dataclasses import dataclass
from pathlib import Path

from ...formats.annotations.instances import has_instances
from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError, require
from ...formats.new_file import check_new
from ...formats.paths import PathLike
from ...formats.run.folder import CLASSES, CONFIDENCE
from ...formats.run.scene import SCENE, read_scene
from ..geometry.navigation import Navigation
from .origin import cube_of
from .placing.choosing import Scan, place
from .placing.mesh import Mesh
from .placing.placement import system, system_name
from .track.recorded import with_recorded
from .writing.cog import CACHE_BYTES, write_cog
from .writing.geojson import features, write_features
from .writing.igm import igm_files, writing_igm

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
    By default both go into the RUN folder. No file is replaced.

    `source` is the folder or cube. `crs`, such as "EPSG:32618", is the map's for raw lines (by
    default UTM), and otherwise that of an input which names none. `lines` is the first line to
    place and the one to stop before. `igm` names an ENVI image for each pixel's position. Raises
    SwathError if an output exists, nothing places the source, or the `geo` extra is missing.
    """
    source = Path(source)
    navigation = navigation or Navigation()
    if source.name in (CLASSES, "classes.hdr") and (source.parent / SCENE).exists():
        source = source.parent
    scene = read_scene(source) if source.is_dir() else None
    raw = not (scene and scene.map_info) or navigation.casts_rays or navigation.positions
    if scene and scene.region and raw:
        cause = f"holds only {scene.region} of its cube, which raw lines' navigation does not fit"
        raise SwathError(source, cause, "Run the whole cube, and give --lines here instead.")
    navigation = with_recorded(navigation, source) if scene else navigation
    raster, objects = _outputs(source, output)
    confidence = _confidence_output(source, raster, output)
    if objects:
        require("shapely", "geo", objects)
    positions = igm_files(Path(igm)) if igm else None
    named_crs = None if crs is None else system(crs)
    with contextlib.ExitStack() as files:
        files.enter_context(require("rasterio", "geo", source).Env(GDAL_CACHEMAX=CACHE_BYTES))
        cube = files.enter_context(open_cube(source / CLASSES if scene else source))
        origin = Path(navigation.cube) if navigation.cube else None
        if origin and not origin.is_file():
            raise SwathError(origin, "is not a file", "Name the cube that the RUN was made from.")
        origin = origin or (cube_of(source, scene) if scene else cube.path)
        wanted = _lines(source, cube.lines, lines)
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
            files.enter_context(writing_igm(*positions, placement))
        if raster:
            write_cog(raster, cube, scene.classes if scene else None, placement)
        count = None
        if objects:
            count = write_features(objects, features(source, placement, cube.samples))
        if confidence:
            if isinstance(placement, Mesh):
                placement.on_lines = None  # the IGM has had them
            write_cog(
                confidence, files.enter_context(open_cube(source / CONFIDENCE)), None, placement
            )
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
        confidence=str(confidence) if confidence else None,
    )


def _lines(source: Path, total: int, wanted: tuple[int, int | None] | None) -> range:
    first, stop = wanted or (0, None)
    lines = range(first, total if stop is None else min(stop, total))
    if first < 0 or not lines:
        cause = f"has lines 0 to {total - 1}, and none in {first}:{'' if stop is None else stop}"
        raise SwathError(source, cause, "Give --lines FIRST:STOP within those.")
    return lines


def _confidence_output(source: Path, raster: Path | None, output: PathLike | None) -> Path | None:
    if not raster or not (source / CONFIDENCE).exists():
        return None
    path = raster.with_stem(f"{raster.stem}.confidence" if output else "confidence")
    check_new(path)
    return path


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
