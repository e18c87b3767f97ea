"""Finishing an interrupted run from a file with the bytes that an unbroken one gives."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...formats.cubes.growing_image import committed_lines
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...formats.run.events import outage_cuts, read_events
from ...formats.run.fingerprint import (
    brief,
    content_of,
    differences,
    fingerprint,
    header_of,
    place_of,
)
from ...formats.run.folder import CLASSES, PREVIEW, RAW, TIMES, RunFolder, read_report
from ...formats.run.recording import recorded_gaps, recorded_outages, was_live
from ...formats.run.scene import preview_step
from ...formats.run.times import timed_lines
from ...formats.run.traces import traced_differences
from ..backends import AUTO
from ..inference.segmenter import Segmenter
from ..light.follower import HISTORY as LIGHT_HISTORY
from ..options import flag
from ..pipeline.logbook.screening import HISTORY
from ..pipeline.segmentation import LoadedModel
from ..pipeline.wiring import ResumeState
from ..sources import Source
from ..sources.following.source import FollowedSource
from .options import RunOptions

log = logging.getLogger(__name__)

_FILES = ("model", "source", "profile", "downwelling")
_FIX = "Resume with the model, source and options it began with, or name a new folder."


def source_inputs(source: Source) -> dict[str, Any]:
    """Return the source's `inputs` for run.json. A followed file grows, so has no fingerprint."""
    if isinstance(source, FollowedSource):
        # The recorder's own header may come late, and say more than the one that stood in for it.
        said = {name: value for name, value in _header(source).items() if value}
        return {"source": None, "followed": source.frame, "header": said}
    digest = source.path and fingerprint(source.path, source)
    inputs: dict[str, Any] = {"source": digest}
    inputs["region"] = str(source.region) if source.region else None
    if source.path:
        inputs["header"] = _header(source)
        inputs["content"] = content_of(source.cube) if source.cube else None
    return inputs


def _header(source: Source) -> dict[str, str | None]:
    """Return what the source's file says of itself, and what the run's options make of that."""
    cube = source.cube
    if cube is None:
        return {"wavelengths": brief(source.wavelengths_nm)} | place_of(source.map_info)
    given = None if source.wavelengths_nm == cube.wavelengths_nm else source.wavelengths_nm
    scaled = cube.declared.get("applied scaling")
    return header_of(cube) | {"given wavelengths": brief(given), "applied scaling": brief(scaled)}


def keep_place(source: Source, folder: RunFolder, inputs: dict[str, Any]) -> None:
    """Let a followed flight note its files in the RUN, and find its place by them.

    Raises SwathError if a RUN that did not record its source's header shows that it has changed.
    """
    before = (folder.earlier or {}).get("inputs")
    before = before if isinstance(before, dict) else {}
    if isinstance(source, FollowedSource):
        source.keep_ledger(folder.path)
        # Older runs know a followed file by its fingerprint, which holds if it has not grown.
        if before.get("source"):
            inputs.update(source=source.path and fingerprint(source.path, source), followed=None)
    elif source.cube and "header" not in before:
        same_data = all(before.get(key) == inputs[key] for key in ("source", "region"))
        if same_data:
            _refuse_changes(folder, traced_differences(folder.path, source.cube))


def with_earlier_choices(folders: Iterable[PathLike], options: RunOptions) -> RunOptions:
    """Keep what was left to `auto` as it was in the first of these runs that has begun."""
    for folder in folders:
        with suppress(SwathError, OSError, KeyError, TypeError):
            before = read_report(folder)["inputs"]
            if options.backend in (AUTO, before["backend"]):
                kept = {
                    "backend": before["backend"],
                    "precision": options.precision or before["precision"],
                }
                # The usual strip differs between releases, and for a paced source.
                streams = before["mode"] == "continuous" and options.mode != "tiles"
                if streams and not (options.strip or options.overlap):
                    kept["strip"] = before["strip"]
                return replace(options, **kept)
    return options


def check_same(folder: RunFolder, earlier: dict[str, Any], inputs: dict[str, Any]) -> None:
    """Raise SwathError unless a run with these `inputs` gives what the `earlier` one gave."""
    before = earlier.get("inputs")
    for key, value in inputs.items():
        old = before.get(key) if isinstance(before, dict) else None
        if key in ("header", "content"):  # older runs have neither
            if isinstance(old, dict) and value:
                _refuse_changes(folder, differences(old, value))
        elif old != value:
            what = f"another {key}" if key in _FILES else f"{key} {old}"
            what = {"followed": "another source", "region": old or "the whole cube"}.get(key, what)
            if key in ("match_light", "novelty", "downwelling") and not (old and value):
                raise SwathError(
                    folder.path, f"was made with{'' if old else 'out'} {flag(key)}", _FIX
                )
            raise SwathError(folder.path, f"was made with {what}", _FIX)


def _refuse_changes(folder: RunFolder, changed: list[str]) -> None:
    if changed:
        cause = f"was made with another source, which differed in its {' and '.join(changed)}"
        raise SwathError(folder.path, cause, _FIX)


def resume_state(
    folder: RunFolder, source: Source, network: LoadedModel | None, raw_line_bytes: int | None
) -> ResumeState:
    """Find where an interrupted run goes on, and move the source there. A new run begins at 0."""
    first = keep = 0
    live = was_live(source.path)
    if folder.earlier and network:
        first, keep = _restart_point(
            folder, network.segmenter, source.samples, raw_line_bytes, screened=live
        )
        if network.light and network.light.matches:
            first, keep = _with_light_history(folder, network.segmenter.strip, first, keep)
        log.info("resuming at line %d", keep)
        source.seek(first)
    return ResumeState(
        first_line=first,
        kept_rows=keep,
        outages=recorded_outages(source.path, source.region),
        recorded_live=live,
        gaps=recorded_gaps(source.path, source.region),
    )


def _with_light_history(folder: RunFolder, strip: int, first: int, keep: int) -> tuple[int, int]:
    """Go back by whole strips, to before the lines from which the light is next estimated."""
    if keep < LIGHT_HISTORY:
        return 0, 0
    line = min(first, keep - LIGHT_HISTORY)
    origin = max((cut for cut in outage_cuts(read_events(folder.path)) if cut <= line), default=0)
    return line - (line - origin) % strip, keep


def _restart_point(
    folder: RunFolder,
    segmenter: Segmenter,
    samples: int,
    raw_line_bytes: int | None,
    screened: bool,
) -> tuple[int, int]:
    """Return the line to read from and how many rows to keep. `screened` lines may be blanked."""
    strip = segmenter.strip
    classes = folder.path / CLASSES
    # The last rows may have been flushed at a stop, as if the flight ended there.
    keep = committed_lines(classes, samples) - segmenter.lookahead - strip
    step = preview_step(samples)
    keep = min(keep, step * committed_lines(folder.path / PREVIEW, 3 * -(-samples // step)))
    if raw_line_bytes:
        keep = min(keep, committed_lines(folder.path / RAW, raw_line_bytes))
    if (folder.path / TIMES).exists():
        keep = min(keep, timed_lines(folder.path))
    # Strips are counted from the last outage.
    cuts = outage_cuts(read_events(folder.path))
    origin = max((line for line in cuts if line < keep), default=0)
    keep = origin + max((keep - origin) // strip * strip, 0)
    first = max(keep - segmenter.context, origin)
    # A strip with no valid pixel is filled from the one before it.
    while (
        first > origin
        and not np.fromfile(classes, np.uint8, strip * samples, offset=first * samples).any()
    ):
        first -= strip
    if screened:
        first = max(first + -HISTORY // strip * strip, origin)
    return first, keep
