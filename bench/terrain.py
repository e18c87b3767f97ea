"""How long georeferencing over a DEM takes, and in how much memory.

    python -m swath.bench.terrain
    python -m swath.bench.terrain --lines 20000 --igm

A simulated drone flies 100 m above hills with 20 m of relief, at 10 m/s with a 40 degree field of
view, rolling, pitching and yawing. Its course is diagonal to the grid, which makes the largest
map. A tenth of the flight is placed and then all of it, each in a fresh process.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.errors import require
from ..formats.run.folder import RunFolder
from ..formats.run.scene import Scene
from ..runtime.geo import Navigation, georeference
from ..runtime.geo.placing.placement import transformer
from ..runtime.isolation import Child
from ..runtime.pipeline.logbook.memory import peak_memory_mb
from . import standalone

_CRS, _ORIGIN = "EPSG:32618", (500_000.0, 4_770_000.0)
_SPEED, _HEIGHT, _GROUND, _RELIEF, _FOV = 10.0, 100.0, 160.0, 20.0, 40.0
_LOG_HERTZ, _MARGIN, _BLOCK = 200, 100, 256
_CLASSES = tuple("abcdef")
_TIMEOUT = 7 * 24 * 3600  # seconds; a flight may be of any length


def _write_log(path: Path, seconds: float) -> None:
    t = np.arange(-1, seconds + 1, 1 / _LOG_HERTZ)
    along = _SPEED * t / np.sqrt(2)
    lon, lat = transformer(_CRS, "EPSG:4326")(_ORIGIN[0] + along, _ORIGIN[1] + along)
    sway = np.sin(np.multiply.outer((0.3, 1.9, 1.1, 0.9), t))
    rows = [t, lat, lon, _GROUND + _HEIGHT + sway[0], 3 * sway[1], sway[2], 45 + 3 * sway[3]]
    heading = "time,lat,lon,alt,roll,pitch,yaw"
    np.savetxt(path, np.transpose(rows), "%.9f", ",", header=heading, comments="")


def _write_dem(path: Path, seconds: float, cell: float) -> None:
    rasterio = require("rasterio", "geo", "the benchmark")
    side = int((_SPEED * seconds / np.sqrt(2) + 2 * _MARGIN) / cell)
    west, south = np.subtract(_ORIGIN, _MARGIN)
    transform = rasterio.Affine(cell, 0, west, 0, -cell, south + side * cell)
    layout = {"height": side, "width": side, "count": 1, "dtype": "float32", "tiled": True}
    x = np.arange(side) * cell
    with rasterio.open(path, "w", crs=_CRS, transform=transform, **layout) as file:
        for top in range(0, side, _BLOCK):
            hills = np.sin(x / 23) * np.cos(x[top : top + _BLOCK, None] / 31)
            window = (top, top + len(hills)), (0, side)
            file.write((_GROUND + _RELIEF / 2 * hills).astype(np.float32), 1, window=window)


def _write_run(path: Path, lines: int, samples: int) -> None:
    random = np.random.default_rng(0)
    with RunFolder(path, {}, resume=False) as folder:
        folder.start(samples, _CLASSES, 0)
        folder.write_scene(Scene("simulated", samples, lines, _CLASSES, None, 1, ()))
        for first in range(0, lines, _BLOCK):
            patches = random.integers(1, len(_CLASSES) + 1, (_BLOCK // 16, samples // 16 + 1), "u1")
            rows = patches.repeat(16, 0).repeat(16, 1)[: lines - first, :samples]
            folder.classes.write(first, np.ascontiguousarray(rows))
        folder.classes.finish()


def _place(folder: Path, line_rate: float, igm: bool) -> dict[str, Any]:
    for module in ("rasterio", "pyproj"):
        require(module, "geo", "the benchmark")
    navigation = Navigation(
        folder / "log.csv", _FOV, dem=folder / "dem.tif", start_time=0, line_rate=line_rate
    )
    began = time.perf_counter()
    maps = georeference(
        folder / "run", navigation=navigation, igm=folder / "igm.img" if igm else None
    )
    seconds = time.perf_counter() - began
    return {
        "lines": maps.lines,
        "lines_placed": maps.lines_placed,
        "samples_missed": maps.samples_missed,
        "map": [maps.width, maps.height],
        "seconds": seconds,
        "flight_seconds": maps.lines / line_rate,
        "peak_mb": peak_memory_mb() * 2**20 / 1e6,
    }


def measure(
    lines: int = 100_000,
    samples: int = 1600,
    line_rate: float = 250.0,
    dem_cell: float = 1.0,
    igm: bool = False,
) -> dict[str, Any]:
    """Measure time and peak memory for a tenth of `lines` and for all. `dem_cell` is in metres."""
    flights = []
    for count in (max(lines // 10, 2), lines):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            _write_log(folder / "log.csv", count / line_rate)
            _write_dem(folder / "dem.tif", count / line_rate, dem_cell)
            _write_run(folder / "run", count, samples)
            with Child() as child:
                flights.append(child.call(_place, folder, line_rate, igm, timeout=_TIMEOUT))
    ratio = flights[1]["seconds"] / flights[0]["seconds"]
    return {
        "samples": samples,
        "dem_cell": dem_cell,
        "igm": igm,
        "flights": flights,
        "ratio": ratio,
    }


def describe(result: dict[str, Any]) -> str:
    rows = [
        f"{each['lines_placed']} lines x {result['samples']}: {each['seconds']:.1f} s for a flight "
        f"of {each['flight_seconds']:.0f} s, in {each['peak_mb']:.0f} MB; the map is "
        f"{each['map'][0]} x {each['map'][1]}, and {each['samples_missed']} samples missed the DEM"
        for each in result["flights"]
    ]
    return "\n".join([*rows, f"ten times the lines took {result['ratio']:.1f} times as long"])


def _configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--lines", type=int, default=100_000, help="lines in the flight (default: %(default)s)")
    add("--samples", type=int, default=1600, help="samples a line (default: %(default)s)")
    add("--line-rate", type=float, default=250.0, help="lines a second (default: %(default)g)")
    add(
        "--dem-cell", type=float, default=1.0, help="DEM cell size in metres (default: %(default)g)"
    )
    add("--igm", action="store_true", help="write the IGM too: 24 bytes a sample")


if __name__ == "__main__":
    from . import terrain  # The child finds `_place` by its module's name, which `__main__` hides.

    sys.exit(standalone.main(__doc__, _configure, terrain.measure, describe))
