"""Starts and stops the navigator's process."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...formats.run.folder import check_new_run
from ..companion import Companion
from ..geometry.navigation import Navigation, mount_of


class Navigator(Companion):
    """Keeps the aircraft's track in a RUN folder, and reports finds there as they pass.

    It is another process, so losing the position never stops a run, and it is started again if it
    dies. Start it before the run, and use it as a context manager or call `close`, which waits for
    the last finds.

    Args:
        folder: The RUN that is about to be made.
        port: Where MAVLink or NMEA arrives: `udp://ADDRESS:PORT`, `tcp://HOST:PORT` or
            `DEVICE[:BAUD]`. With None, finds have a line and a sample but no coordinates.
        camera: Its fov, ground_height, flip, boresight, lever_arm and time_offset are used. With
            MAVLink, the ground is by default as high as the take-off point.
        find: The classes whose patches are reported. Of a detector's objects, all by default.
        min_pixels: Smaller finds are not reported. By default it is 9 for a patch of a class, and
            a detector's objects have no minimum.
        system: The MAVLink system id of the aircraft, if others share its link.

    Raises:
        SwathError: If `folder` is in use, or `port` is malformed or cannot be listened on.
    """

    def __init__(
        self,
        folder: PathLike,
        port: str | None,
        camera: Navigation | None = None,
        *,
        find: Sequence[str] = (),
        min_pixels: int | None = None,
        system: int | None = None,
    ) -> None:
        check_new_run(folder)
        camera = camera or Navigation()
        if port and find and camera.fov is None:
            raise SwathError("--find", "needs the camera's field of view", "Add --fov.")
        settings = {
            "folder": os.path.abspath(folder),
            "port": port,
            "mount": asdict(mount_of(camera)),
            "find": [find] if isinstance(find, str) else list(find),
            "min_pixels": min_pixels,
            "system": system,
        }
        super().__init__("the navigator", f"{__package__}.process", settings)


def search_again(folder: PathLike, find: Sequence[str], min_pixels: int | None) -> Companion:
    """Start the navigator of a resumed run, which makes all its finds again."""
    settings: dict[str, object] = {
        "folder": os.path.abspath(folder),
        "port": None,
        "mount": {},
        "find": list(find),
        "min_pixels": min_pixels,
        "afresh": True,
    }
    return Companion("the navigator", f"{__package__}.process", settings)
