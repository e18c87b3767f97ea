"""A simulated flight over a known pattern, and RUN folders made without a network.

The rays are traced in Earth-centred coordinates with SciPy's rotations, so nothing here shares
arithmetic with the code under test.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import rasterio
from pyproj import CRS, Geod, Transformer
from scipy.spatial.transform import Rotation

from swath.formats.annotations.instances import Instance, InstanceLog
from swath.formats.cubes.envi import write_cube
from swath.formats.run.folder import RunFolder
from swath.formats.run.scene import Scene

START = 1_700_000_000.0
_TO_EARTH = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)


@dataclass(frozen=True)
class Survey:
    """The defaults give pixels of about 1 m, at the edge of a UTM zone."""

    lat: float = 60.0
    lon: float = -77.9
    epsg: int = 32618
    course: float = 30.0
    speed: float = 50.0
    height: float = 300.0
    ground: float = 165.0
    fov: float = 30.0
    boresight: tuple = (0.7, -1.1, 2.0)
    wobble: float = 1.0
    lines: int = 250
    samples: int = 160
    rate: float = 50.0

    def pose(self, t):
        """Lat, lon, alt, roll, pitch and yaw at `t` seconds from line 0."""
        same = np.ones_like(t)
        start = self.lon * same, self.lat * same, self.course * same
        lon, lat, _ = Geod(ellps="WGS84").fwd(*start, self.speed * t)
        sway = self.wobble * np.sin(np.multiply.outer((1.3, 1.9, 1.1, 0.9), t))
        alt, yaw = self.ground + self.height + 4 * sway[0], self.course + 6 * sway[3]
        return lat, lon, alt, 3 + 4 * sway[1], -2 + 2 * sway[2], yaw % 360

    def log_rows(self, hertz=20):
        t = np.arange(-1.013, self.lines / self.rate + 1, 1 / hertz)
        return np.transpose([START + t, *self.pose(t)])

    def write_log(self, path, rows=None):
        rows = self.log_rows() if rows is None else rows
        heading = "time,lat,lon,alt,roll,pitch,yaw"
        np.savetxt(path, rows, "%.9f", ",", header=heading, comments="")
        return path

    def rays(self, line, sample, angles=None, arm=(0, 0, 0)):
        """Earth-centred origins and unit directions. `angles` are degrees across and along."""
        line, sample = (np.ravel(each) for each in np.broadcast_arrays(line, sample))
        lat, lon, alt, roll, pitch, yaw = self.pose(line / self.rate)
        right = ((sample + 0.5) / self.samples * 2 - 1) * np.tan(np.radians(self.fov / 2))
        right, ahead = (
            (right, 0 * right) if angles is None else np.tan(np.radians(angles[:, sample]))
        )
        camera = Rotation.from_euler("ZYX", self.boresight[::-1], degrees=True)
        body = Rotation.from_euler("ZYX", np.transpose([yaw, pitch, roll]), degrees=True)
        level = Rotation.from_euler("ZY", np.transpose([lon, -90 - lat]), degrees=True)
        ray = (level * body * camera).apply(np.transpose([ahead, right, 1 + 0 * right]))
        point = np.transpose(_TO_EARTH.transform(lon, lat, alt)) + (level * body).apply(arm)
        return point, ray / np.linalg.norm(ray, axis=1)[:, None]

    def cast(self, rays, surface, step=0.25):
        """Easting, northing and height where rays first dip under `surface(easting, northing)`:
        by small steps from 40 m above the level ground, and then by halving."""
        origin, ray = rays
        to_map = Transformer.from_crs("EPSG:4978", CRS(self.epsg).to_3d(), always_xy=True).transform
        # Over so short a way, a ray is straight on the map too.
        first, last = (np.array(to_map(*(origin + ray * far).T)) for far in (0, 2 * self.height))
        down = (last - first) / (first - last)[2]

        def under(depth):
            x, y, z = first + down * depth
            return z <= surface(x, y)

        depth = first[2] - self.ground - 40
        while not (met := under(depth)).all():
            depth = depth + step * ~met
        for _ in range(20):
            step /= 2
            depth = np.where(under(depth - step), depth - step, depth)
        return first + down * depth

    def trace(self, line, sample):
        """Easting and northing seen at these pixel positions; centres are whole numbers."""
        point, ray = self.rays(line, sample)
        for _ in range(12):
            lon, lat, above = _TO_EARTH.transform(*point.T, direction="INVERSE")
            point += ray * (above - self.ground)[:, None]
        assert np.abs(above - self.ground).max() < 1e-3
        return Transformer.from_crs(4326, self.epsg, always_xy=True).transform(lon, lat)

    def options(self, log):
        boresight = ",".join(map(str, self.boresight))
        geometry = "--fov", self.fov, "--ground-height", self.ground, f"--boresight={boresight}"
        return "--log", log, *geometry, "--start-time", START, "--line-rate", self.rate


def make_run(path, rows, classes=("a", "b", "c", "d"), map_info=None, objects=None):
    """`objects` are (mask, top, left), all of the last class."""
    lines, samples = rows.shape
    with RunFolder(path, {}, resume=False) as folder:
        folder.start(samples, classes, 0, map_info)
        folder.write_scene(Scene("cube.img", samples, lines, classes, map_info, 1, ("band 0",)))
        folder.classes.write(0, np.ascontiguousarray(rows, np.uint8))
        folder.classes.finish()
        folder.write_report({"status": "complete"})
    if objects is not None:
        add_objects(path, samples, classes[-1], objects)
    return path


def add_objects(path, samples, name, objects):
    log = InstanceLog(path, samples, {7: name}, 1, 0)
    for number, (mask, top, left) in enumerate(objects, 1):
        box = (left, top, left + mask.shape[1], top + mask.shape[0])
        log.append(0, [Instance(7, 0.9, box, mask, top, left, number)])
    log.close()


def numbered_cube(folder, survey, name="numbers", fields=""):
    """Each pixel holds its own line and sample, from 1."""
    numbers = np.mgrid[: survey.lines, : survey.samples].swapaxes(0, 1) + 1
    header = write_cube(folder / f"{name}.hdr", numbers.astype(np.uint16), [500, 600])
    header.write_text(f"{header.read_text()}{fields}\n")
    return header


def read_back(path):
    """The values, and GDAL's coordinates for the centre of each cell."""
    with rasterio.open(path) as file:
        rows, columns = np.mgrid[: file.height, : file.width]
        x, y = rasterio.transform.xy(file.transform, rows.ravel(), columns.ravel())
        return file.read(), np.reshape([x, y], (2, *rows.shape)), file.profile


def read_igm(path):
    """`[3, lines, samples]` as GDAL reads it, NaN where there is no position."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path) as file:
            return file.read(masked=True).filled(np.nan)


def values_at(path, places):
    """`[bands, ...]` at `[2, ...]` x and y; 0 outside the map."""
    with rasterio.open(path) as file:
        row, column = rasterio.transform.rowcol(file.transform, *np.reshape(places, (2, -1)))
        padded = np.pad(file.read(), ((0, 0), (0, 1), (0, 1)))
    values = padded[:, np.clip(row, -1, file.height), np.clip(column, -1, file.width)]
    return values.reshape(-1, *np.shape(places)[1:])
