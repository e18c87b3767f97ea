"""Shapes on the ground with their attributes: GeoJSON, GeoPackage and shapefile."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..cubes.cube import decoding
from ..cubes.opening import split_key
from ..errors import DAMAGE, SwathError, explain, require
from ..paths import PathLike
from ..text.decoding import decode, read_text

MAX_GEOJSON_BYTES = 256 << 20
# GDAL goes by a file's content, and some of its formats name other files and servers.
_MARKS = {".gpkg": b"SQLite format 3\0", ".shp": b"\0\0\x27\x0a"}
_GEOJSON = r'"type"\s*:\s*"Feature(Collection)?"|"(features|coordinates)"\s*:\s*\['
_LON_LAT = "OGC:CRS84"


@dataclass(frozen=True)
class VectorFeatures:
    geometries: list[Any]
    """Shapely's; None for a feature that has none."""
    attributes: Mapping[str, list[Any]]
    """For each field, one value a feature."""
    crs: str | None


def is_vector(name: PathLike) -> bool:
    path = split_key(name)[0]
    if path.suffix.lower() != ".json" or not path.is_file():
        return path.suffix.lower() in (".geojson", *_MARKS)
    with path.open("rb") as file:
        return bool(re.search(_GEOJSON, decode(file.read(4096))))


def read_features(path: Path, layer: str | None) -> VectorFeatures:
    shapely = require("shapely", "files", path)
    if path.suffix.lower() not in _MARKS:
        return _read_geojson(path, shapely)
    raw = require("pyogrio.raw", "files", path)
    with decoding(path, "vector data"):
        about, _, shapes, columns = raw.read(path.absolute(), layer=layer, force_2d=True)
        values = (column.tolist() for column in columns)
        attributes = dict(zip(about["fields"].tolist(), values, strict=True))
        return VectorFeatures(list(shapely.from_wkb(shapes)), attributes, about["crs"])


def layers_of(path: Path) -> list[str]:
    """List the layers that hold shapes. A GeoJSON file names none."""
    if not path.is_file():
        raise SwathError(path, "does not exist", "Name a GeoJSON file, GeoPackage or shapefile.")
    if (mark := _MARKS.get(path.suffix.lower())) is None:
        return []
    pyogrio = require("pyogrio", "files", path)
    with decoding(path, "vector data"), path.open("rb") as file:
        if file.read(len(mark)) != mark:
            raise ValueError(f"it does not start as a {path.suffix} file does")
        if path.suffix.lower() == ".shp" and not any(
            path.with_suffix(suffix).exists() for suffix in (".dbf", ".DBF")
        ):
            cause = "has no .dbf file beside it, which holds its classes"
            raise SwathError(path, cause, "Copy its .dbf, .shx and .prj files too.")
        return [name for name, kind in pyogrio.list_layers(path.absolute()) if kind]


def _read_geojson(path: Path, shapely: Any) -> VectorFeatures:
    text = read_text(path, MAX_GEOJSON_BYTES)
    try:
        data = json.loads(text)
        features = [data] if data["type"] == "Feature" else data["features"]
        geometries = [
            each["geometry"] and shapely.geometry.shape(each["geometry"]) for each in features
        ]
        rows = [each.get("properties") or {} for each in features]
        fields = dict.fromkeys(name for row in rows for name in row)
        attributes = {name: [row.get(name) for row in rows] for name in fields}
        # The standard has dropped this member, but QGIS and GDAL write it for any other system.
        crs = data["crs"]["properties"]["name"] if data.get("crs") else _LON_LAT
        if not re.fullmatch(r"(urn:ogc:def:crs:)?\w+:[\d.]*:?\w+", crs, re.IGNORECASE):
            raise ValueError(f"its crs {crs[:60]!r} is not a code such as EPSG:32618")
    except (*DAMAGE, shapely.errors.ShapelyError) as error:
        fix = "Save it again as a FeatureCollection."
        raise SwathError(path, f"cannot be read as GeoJSON: {explain(error)}", fix) from error
    return VectorFeatures([each or None for each in geometries], attributes, crs)
