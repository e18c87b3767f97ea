"""The corrections of light that a run takes over: an interrupted run's, and a recorded flight's."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...formats.cubes.growing_image import replace_file, writing
from ...formats.errors import DAMAGE, SwathError
from ...formats.run.folder import RAW, RunFolder, read_report
from ...formats.run.light import LIGHT, Correction, read_corrections
from ..light.follower import NO_REPLAY, Replay
from ..sources import Source

log = logging.getLogger(__name__)


def light_replay(
    folder: RunFolder, source: Source, inputs: dict[str, Any], bands: int, keep: int
) -> Replay:
    """Cut a resumed run's log back to the `keep` rows that stay, and return what is to stand."""
    flown = _flown(source, inputs, bands)
    if not inputs["match_light"]:
        if flown:
            log.warning("%s: was flown with --match-light; give that for the same map", source.name)
        return NO_REPLAY
    own = (
        [each for each in read_corrections(folder.path, bands) if each.line <= keep] if keep else []
    )
    if (path := folder.path / LIGHT).exists():
        with writing(path):
            replace_file(path, b"".join(each.to_line() for each in own))
    until = keep if own else -1
    later = [each for each in flown if each.line > until]
    if later:
        log.info("applying the flight's own corrections of light, up to line %d", later[-1].line)
    return Replay(own + later, later[-1].line if later else until, kept=len(own))


def _flown(source: Source, inputs: dict[str, Any], bands: int) -> list[Correction]:
    """Return the corrections of the flight that made this recording, if they fit this run."""
    if not (source.path and source.path.name == RAW):
        return []
    with suppress(SwathError, OSError, *DAMAGE):
        theirs = read_report(source.path.parent)["inputs"]
        is_alike = all(theirs[key] == inputs[key] for key in ("model", "profile"))
        if is_alike and (theirs["downwelling"] or not inputs["downwelling"]):
            top = source.region.lines[0] if source.region else 0
            found = read_corrections(source.path.parent, bands)
            moved = [replace(each, line=max(each.line - top, 0)) for each in found]
            return list({each.line: each for each in moved}.values())
    return []
