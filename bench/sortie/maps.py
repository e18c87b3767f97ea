"""Places a sortie's RUN as `swath georef` does, and holds each pixel against the truth."""

from pathlib import Path
from typing import Any

import numpy as np

from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError, require
from ...formats.navigation.clocks import WEEK, unix_to_gps
from ...formats.navigation.positions import NO_POSITION
from ...formats.run.track import TRACK
from ...formats.text.values import Values
from ...runtime.geo import Maps, Navigation, georeference
from ...runtime.geo.placing.placement import transformer
from ...runtime.output import errors_only
from ..faults.audit import BreachError
from . import autopilot
from .camera import Session, SortieCamera
from .plan import Plan
from .truth import FOV, SAMPLES, TARGET_RADIUS

_TARGET = 2  # in the class map
_MIN_FLOWN_LINES = 500  # with fewer, a RUN may have nothing to place
_MIN_PLACED = 0.5  # of the lines of a whole sortie's flight lines and turns


class MapAudit:
    def __init__(self, plan: Plan, camera: SortieCamera, session: Session) -> None:
        self._plan = plan
        self._times = camera.times[session.first : session.stop]
        self._places = camera.places[session.first : session.stop]
        self._pixel = plan.truth.height * 2 * np.tan(np.radians(FOV / 2)) / SAMPLES
        widths = np.abs(np.gradient(self._places, axis=1))
        self.allowed: Values = 2 * np.maximum(widths, self._pixel) + autopilot.ERROR
        """For each pixel, in metres: two ground pixels, and the error put into the navigation."""

    def check(self, run: Path, exact: bool) -> tuple[int, float]:
        """Return how many pixels a RUN's own track places, and their worst share of the allowance.

        Only the aircraft's RUN is `exact`: the ground's may be coarse, and lack any of its lines.
        """
        flown = self._plan.truth.during(self._times, "line", "turn", margin=2)
        try:
            maps, placed, worst = self._place(run, "map", Navigation())
        except SwathError as error:
            if exact and flown.sum() > _MIN_FLOWN_LINES and (run / TRACK).exists():
                raise BreachError(f"it cannot be placed: {error}") from None
            return 0, 0.0
        lines = np.zeros(len(self._times), bool)
        lines[: len(placed)] = placed.any(axis=1)
        if (lines & flown).sum() > _MIN_FLOWN_LINES:
            still = self._plan.truth.during(self._times, "ground", "hover", margin=2.5)
            if (lines & still).any():
                line = (lines & still).argmax()
                raise BreachError(f"line {line}, on the ground or in a hover, is on its map")
            if abs(maps.transform[0] / self._pixel - 1) > 0.05:
                raise BreachError(f"its map has pixels of {maps.transform[0]} m")
        if exact:
            self._check_cells(maps)
            if len(self._times) > 5000 and (lines & flown).sum() < _MIN_PLACED * flown.sum():
                raise BreachError(f"its map leaves out most of the flight: {maps.left_out}")
        return int(placed.sum()), worst

    def check_with_sbet(self, run: Path) -> tuple[int, float]:
        """Do likewise with a log made after the flight, in seconds of the GPS week."""
        truth = self._plan.truth
        if truth.during(self._times, "line", "turn").sum() <= _MIN_FLOWN_LINES:
            return 0, 0.0
        times = np.arange(-1, truth.seconds + 1, 0.02)
        place, height, angles = truth.pose(times)
        records = np.zeros((len(times), 17))
        records[:, 0] = unix_to_gps(np.asarray(self._plan.utc(times))) % WEEK
        records[:, [1, 2, 7, 8, 9]] = np.radians([*truth.degrees(place), *angles.values()]).T
        records[:, 9] %= 2 * np.pi
        records[:, 3] = truth.ground + height
        records.tofile(log := run.with_suffix(".sbet"))
        try:
            _, placed, worst = self._place(run, "sbet", Navigation(log, FOV, truth.ground))
        except SwathError as error:
            raise BreachError(f"it cannot be placed by an SBET: {error}") from None
        return int(placed.sum()), worst

    def _place(self, run: Path, name: str, navigation: Navigation) -> tuple[Maps, Any, float]:
        with errors_only():  # every sortie has lines that are left out
            tiff, igm = run / f"{name}.tif", run / f"{name}-igm.img"
            maps = georeference(run, tiff, navigation=navigation, igm=igm)
        with open_cube(igm) as cube:
            x, y = cube.read(0, min(cube.lines, len(self._times)))[:, :2].swapaxes(0, 1)
        placed = x != NO_POSITION
        found = self._metres(maps, x[placed], y[placed])
        errors = np.abs(found - self._places[: len(x)][placed]) / self.allowed[: len(x)][placed]
        if errors.max(initial=0) > 1:
            line = np.nonzero(placed)[0][errors.argmax()]
            far = f"{errors.max():.1f} times as far out as it may be"
            raise BreachError(f"line {line}, at {self._times[line]:.1f} s, is {far} in {tiff.name}")
        return maps, placed, float(errors.max(initial=0))

    def _check_cells(self, maps: Maps) -> None:
        """Check that the GeoTIFF itself shows targets only where there are some."""
        with require("rasterio", "geo", "the audit").open(maps.geotiff) as file:
            rows, columns = np.nonzero(file.read(1) == _TARGET)
            places = self._metres(maps, *(file.transform * (columns + 0.5, rows + 0.5)))
        beyond = np.abs(places - self._plan.truth.nearest_target(places)) - TARGET_RADIUS
        if beyond.max(initial=0) > self.allowed.max():
            raise BreachError(f"its map shows a target {beyond.max():.1f} m from any")

    def _metres(self, maps: Maps, x: Values, y: Values) -> Any:
        lon, lat = transformer(maps.crs, "EPSG:4326")(x, y)
        return self._plan.truth.metres(lat, lon)
