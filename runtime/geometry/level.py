"""Single pixels on level ground, as latitude and longitude."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...formats.text.values import Values
from .rays import Optics, points_down, rotations

EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669437999014  # of WGS 84


def metres_per_degree(lat: Any, height: Any = 0.0) -> tuple[Values, Values]:
    """Return the metres in a degree north and east, at a latitude and an ellipsoidal height."""
    flattened = 1 - _ECCENTRICITY_SQUARED * np.sin(np.radians(lat)) ** 2
    across = EQUATOR_RADIUS / np.sqrt(flattened)
    along = across * (1 - _ECCENTRICITY_SQUARED) / flattened
    return np.radians(along + height), np.radians(across + height) * np.cos(np.radians(lat))


def locate(
    camera: Optics, poses: Mapping[str, Any], samples: Any, ground_height: float
) -> tuple[Values, Values]:
    """Return the latitude and longitude, in degrees, that each sample sees; NaN off the ground.

    `poses` holds lat, lon, alt, roll, pitch and yaw: one of each, or one for each sample.
    `ground_height` is in metres, on the datum of alt.
    """
    turn = rotations(poses["roll"], poses["pitch"], poses["yaw"])
    rays = (turn @ camera.rays(np.atleast_1d(samples).astype(float)).T[..., None])[..., 0].T
    arm = (turn @ camera.lever_arm).T
    depth = poses["alt"] - arm[2] - ground_height
    reach = depth / np.where(points_down(rays) & (depth > 0), rays[2], np.nan)
    north, east = metres_per_degree(poses["lat"], ground_height)
    lon = poses["lon"] + (arm[1] + rays[1] * reach) / east
    return poses["lat"] + (arm[0] + rays[0] * reach) / north, (lon + 180) % 360 - 180
