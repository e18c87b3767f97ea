"""A push-broom camera's rays. Aircraft and camera axes point forward, right and down."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...formats.run.track import Mount
from ...formats.text.values import Values

MAX_OFF_NADIR = 80.0  # degrees
Triple = tuple[float, float, float]


def rotations(roll: Any, pitch: Any, yaw: Any) -> Values:
    """Return `[..., 3, 3]` from body axes to north, east and down: yaw, then pitch, then roll."""
    turns = []
    for degrees, (i, j) in ((yaw, (0, 1)), (pitch, (2, 0)), (roll, (1, 2))):
        angle = np.radians(degrees)
        turn = np.broadcast_to(np.eye(3), (*np.shape(angle), 3, 3)).copy()
        turn[..., i, i] = turn[..., j, j] = np.cos(angle)
        turn[..., j, i] = np.sin(angle)
        turn[..., i, j] = -np.sin(angle)
        turns.append(turn)
    return turns[0] @ turns[1] @ turns[2]


@dataclass(frozen=True)
class Optics:
    tangents: Values
    """`[2, samples]`: how far forward and right each sample looks, for each unit down."""
    boresight: Triple = (0.0, 0.0, 0.0)
    """Roll, pitch and yaw from the IMU, in degrees."""
    lever_arm: Triple = (0.0, 0.0, 0.0)
    """Metres forward, right and down from the point whose position is logged."""

    @property
    def samples(self) -> int:
        return int(self.tangents.shape[1])

    @property
    def nadir_width(self) -> float:
        """The width of the narrowest sample, for each unit of height."""
        return float(np.linalg.norm(np.diff(self.tangents), axis=0).min())

    def rays(self, samples: Values) -> Values:
        """Return rays `[3, n]` in the aircraft's axes. Sample centres are whole numbers, from 0."""
        left = np.floor(samples).astype(int).clip(0, self.samples - 2)
        before, after = self.tangents[:, left], self.tangents[:, left + 1]
        own = np.vstack([before + (after - before) * (samples - left), np.ones(len(left))])
        return rotations(*self.boresight) @ own


def optics_for(mount: Mount, samples: int, view_angles: Values | None = None) -> Optics:
    """Make the rays of a camera that is mounted so. Sample 0 looks to port unless it is flipped.

    `view_angles` is `[2, samples]` degrees to the right and forward. Without it, the camera is a
    pinhole with the mount's field of view.
    """
    if view_angles is None:
        half = math.tan(math.radians((mount.fov or 0) / 2))
        right = ((np.arange(samples) + 0.5) / samples * 2 - 1) * half
        forward = 0 * right
    else:
        right, forward = np.tan(np.radians(view_angles))
    tangents = np.array([forward, -right if mount.flip else right])
    return Optics(tangents, mount.boresight, mount.lever_arm)


def points_down(rays: Values) -> Any:
    """Tell whether rays `[..., 3, n]` in north, east and down are steep enough to place."""
    return rays[..., 2, :] > np.linalg.norm(rays, axis=-2) * math.cos(math.radians(MAX_OFF_NADIR))
