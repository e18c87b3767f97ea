"""Finds the cube that a RUN was made from, and checks that the RUN is whole and true to it."""

from __future__ import annotations

import contextlib
import logging
from pathlib import Path
from typing import Any

from ...formats.cubes.cube import Cube
from ...formats.cubes.growing_image import committed_lines
from ...formats.cubes.opening import converting, open_cube, open_input
from ...formats.cubes.views import RegionCube
from ...formats.errors import SwathError
from ...formats.run.fingerprint import array_suffix, content_of, differences, fingerprint, header_of
from ...formats.run.folder import CLASSES, read_report
from ...formats.run.scene import Scene
from ...formats.run.traces import traced_differences

log = logging.getLogger(__name__)

_UNFINISHED = {"running": "is still running", "died": "died", "failed": "failed"}


def unfinished(run: Path, scene: Scene) -> str | None:
    """Say how a RUN is unfinished, if it is. A live flight is whole wherever it was stopped."""
    report = read_report(run)
    status = report.get("status", "")
    lines = committed_lines(run / CLASSES, scene.samples)
    if status == "failed" and 0 < (scene.lines or report.get("lines_in") or 0) <= lines:
        return None
    count = f"{lines} of {scene.lines} lines" if scene.lines else f"{lines} lines"
    if status in _UNFINISHED:
        return f"it {_UNFINISHED[status]}, and has {count}"
    if scene.lines and lines < scene.lines:
        return f"it {'was stopped, and ' * (status == 'stopped')}has {count}"
    return None


def warn_of_fault(run: Path) -> None:
    """Warn if a RUN that is not `unfinished` ended as failed, as after a side process died."""
    report = read_report(run)
    if report.get("status") == "failed":
        blank = report.get("lines_dropped")
        log.warning(
            "%s: has all the lines that it took in%s, but the run had a fault: %s",
            run,
            f" ({blank} of them without results)" if blank else "",
            report.get("error") or "see its events",
        )


def checked_cube(run: Path, scene: Scene, named: Path | None = None) -> Path | None:
    """Find the RUN's cube: as `named`, where it was read, beside the RUN or in the current folder.

    Recorders give every flight's cube the same name, so one found elsewhere must have its content.
    Raises SwathError if the cube's header has changed since the run.
    """
    inputs = read_report(run).get("inputs", {})
    if not inputs.get("source"):
        return named
    home = Path(scene.source_folder, scene.source) if scene.source_folder else None
    elsewhere = run.absolute().parent / scene.source, Path(scene.source)
    found = False
    for path in [named] if named else filter(None, (home, *elsewhere)):
        if path == home and not path.exists() and path.parent.is_dir():
            return path  # cubes are the first thing to go from a full disk
        try:
            with open_cube(f"{path}{array_suffix(inputs.get('header'))}") as cube:
                expected = path in (named, home)
                same, changed = _compare(run, scene, inputs, cube, expected)
                same_size = (cube.lines, cube.samples) == (scene.lines, scene.samples)
        except (SwathError, OSError):
            continue
        found |= same or expected
        if same and changed:
            cause = (
                f"was made with another source: {path} now differs in its {' and '.join(changed)}"
            )
            raise SwathError(run, cause, "Run the cube again, into a new folder.")
        if expected and changed:
            log.warning("%s: %s is no longer as it was when this run read it", run, path)
        if same_size and (same or expected):
            return path
    if not (found or (home and home.exists())):
        log.info("%s: its cube %s was not found, so its header is not checked", run, scene.source)
    return named


def _compare(
    run: Path, scene: Scene, inputs: dict[str, Any], cube: Cube, expected: bool
) -> tuple[bool, list[str]]:
    """Tell whether `cube` holds the data that the run read, and name what has changed."""
    if not (before := inputs.get("content")):
        changed = traced_differences(run, cube)
        trusted = expected and not changed
        return trusted or _has_fingerprint(cube.path, scene, inputs["source"]), changed
    now = content_of(cube)
    key = "values" if now["values"] else "bytes"
    if now[key] == before.get(key):
        return True, differences(inputs.get("header") or {}, header_of(cube))
    # In an unchanged file, other values are those of an array that the run did not choose.
    unchanged = now["bytes"] == before.get("bytes")
    return unchanged, [] if unchanged else ["content"]


def _has_fingerprint(path: Path, scene: Scene, wanted: str) -> bool:
    with contextlib.suppress(SwathError, OSError), converting(None), open_input(path) as cube:
        part = RegionCube(cube, scene.region) if scene.region else cube
        return fingerprint(cube.path, part) == wanted
    return False
