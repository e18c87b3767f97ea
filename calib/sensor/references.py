"""Which lines of a recording are the reference, and whether the recordings belong together."""

import logging
from collections.abc import Sequence

from ...formats.cubes.opening import Cube
from ...formats.cubes.region import Span
from ...formats.errors import SwathError
from ...formats.sensor.profile import exposure_difference

log = logging.getLogger(__name__)


def reference_lines(cube: Cube, given: Span | None, *, dark: bool) -> range:
    """Return the lines given; else the dark lines that the camera appended, or all but those."""
    if given and not 0 <= given[0] < given[1] <= cube.lines:
        cause = f"lines {given[0]}:{given[1]} are none, or outside its {cube.lines}"
        raise SwathError(cube.path, cause, "Give START:STOP, counted from 0, STOP left out.")
    if given or cube.dark_start is None:
        return range(*(given or (cube.lines,)))
    lines = range(cube.dark_start, cube.lines) if dark else range(cube.dark_start)
    message = "%s: using lines %d:%d, as it has dark frames from line %d on (autodarkstartline)"
    log.info(message, cube.path, lines.start, lines.stop, cube.dark_start)
    return lines


def check_compatible(recordings: Sequence[Cube], camera: Cube | None) -> None:
    """Refuse recordings that are scaled differently, and warn if their exposures differ."""
    for cube in recordings:
        if cube.scaling != recordings[0].scaling:
            ours, theirs = (each.scaling or "no scaling" for each in (cube, recordings[0]))
            cause = f"declares {ours}, but {recordings[0].path} declares {theirs}"
            fix = "End each name in :scaled to apply them, or in :stored to leave them out."
            raise SwathError(cube.path, cause, fix)
    cubes = [camera, *recordings] if camera else recordings
    for index, cube in enumerate(cubes):
        for earlier in cubes[:index]:
            if difference := exposure_difference(cube.exposure, earlier.exposure):
                message = "%s: its exposure differs from that of %s (%s), so the profile will be "
                message += "off. Record every frame with the flight's settings"
                log.warning(message, cube.path, earlier.path, difference)
                break
