"""The navigation that a RUN kept in flight, which stands in for whatever the user leaves out."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ....formats.run.track import TRACK, read_mount
from ...geometry.navigation import Navigation, is_given


def with_recorded(navigation: Navigation, run: Path) -> Navigation:
    mount = read_mount(run)
    if mount is None or navigation.positions or not (navigation.log or (run / TRACK).exists()):
        return navigation
    kept: dict[str, Any] = asdict(mount) | {"log": run / TRACK}
    # Another log has its own clock and datum.
    outdated = ["ground_height", "time_offset"] if navigation.log else []
    outdated += ["ground_height"] if navigation.dem else []
    outdated += ["fov"] if navigation.view_angles else []
    wanted = (k for k in kept if k not in outdated and not is_given(navigation, k))
    return replace(navigation, **{key: kept[key] for key in wanted})
