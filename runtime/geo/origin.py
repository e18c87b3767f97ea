"""Finds the cube that a RUN was made from, beside which its navigation lies."""

from __future__ import annotations

import contextlib
from pathlib import Path

from ...formats.cubes.opening import open_cube, open_input
from ...formats.errors import SwathError
from ...formats.run.fingerprint import fingerprint
from ...formats.run.folder import read_report
from ...formats.run.scene import Scene


def cube_of(run: Path, scene: Scene) -> Path | None:
    """Find the RUN's cube: where it was read, else beside the RUN or in the current folder.

    Recorders give every flight's cube the same name, so one found elsewhere must have its content.
    """
    made_from = read_report(run).get("inputs", {}).get("source")
    if not made_from:
        return None
    folders = [Path(scene.source_folder)] if scene.source_folder else []
    for folder in (*folders, run.absolute().parent, Path()):
        path = folder / scene.source
        with contextlib.suppress(SwathError, OSError):
            if not path.exists() and folder in folders and folder.is_dir():
                return path  # cubes are the first thing to go from a full disk
            with open_cube(path) if folder in folders else open_input(path) as cube:
                same_size = (cube.lines, cube.samples) == (scene.lines, scene.samples)
                if same_size and (folder in folders or fingerprint(cube.path, cube) == made_from):
                    return path
    return None
