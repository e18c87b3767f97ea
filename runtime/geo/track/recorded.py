"""The navigation that a RUN kept in flight, which stands in for whatever the user leaves out."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ....formats.run.track import TRACK, Mount, read_mount
from ...geometry.navigation import Navigation, is_given
from ...options import flag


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


def given_options(navigation: Navigation) -> tuple[str, ...]:
    """Spell the settings that move pixels on the ground, such as "--time-offset=0.5"."""
    kept = {each.name for each in fields(Mount)}
    return tuple(
        _spelled(each.name, getattr(navigation, each.name))
        for each in fields(Navigation)
        if each.name not in ("cube", "pixel_size")
        and is_given(navigation, each.name)
        and (each.name in kept or getattr(navigation, each.name) != each.default)
    )


def _spelled(name: str, value: Any) -> str:
    if name in ("flip", "radians"):
        return flag(name if value else f"no_{name}")
    if isinstance(value, Mapping):
        value = [f"{role}={column}" for role, column in value.items()]
    return f"{flag(name)}={shlex.quote(','.join(map(str, np.ravel(value))))}"
