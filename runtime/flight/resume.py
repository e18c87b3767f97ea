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
from ...formats.run.fingerprint import fingerprint
from ...formats.run.folder import CLASSES, PREVIEW, RAW, TIMES, RunFolder, read_report
from ...formats.run.recording import outages_in, recorded_gaps, recorded_outages, was_live
from ...formats.run.scene import preview_step
from ...formats.run.times import timed_lines
from ..backends import AUTO
from ..inference.segmenter import Segmenter
from ..pipeline.logbook.screening import HISTORY
from ..pipeline.segmentation import LoadedModel
from ..pipeline.wiring import ResumeState
from ..sources import Source
from ..sources.following.source import FollowedSource
from .options import RunOptions

log = logging.getLogger(__name__)


def source_inputs(source: Source) -> dict[str, Any]:
    """Return the source's `inputs` for run.json. A followed file grows, so has no fingerprint."""
    if isinstance(source, FollowedSource):
        return {"source": None, "followed": source.frame}
    digest = source.path and fingerprint(source.path, source)
    return {"source": digest, "region": str(source.region) if source.region else None}


def keep_place(source: Source, folder: RunFolder, inputs: dict[str, Any]) -> None:
    """Let a followed flight note its files in the RUN, and find its place by them."""
    if isinstance(source, FollowedSource):
        source.keep_ledger(folder.path)
        # Older runs know a followed file by its fingerprint, which holds if it has not grown.
        before = (folder.earlier or {}).get("inputs")
        if isinstance(before, dict) and before.get("source"):
            inputs.update(source=source.path and fingerprint(source.path, source), followed=None)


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
    before = earlier.get("inputs")
    for key, value in inputs.items():
        old = before.get(key) if isinstance(before, dict) else None
        if old != value:
            what = f"another {key}" if key in ("model", "source", "profile") else f"{key} {old}"
            what = {"followed": "another source", "region": old or "the whole cube"}.get(key, what)
            fix = "Resume with the model, source and options it began with, or name a new folder."
            raise SwathError(folder.path, f"was made with {what}", fix)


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
        log.info("resuming at line %d", keep)
        source.seek(first)
    return ResumeState(
        first_line=first,
        kept_rows=keep,
        outages=recorded_outages(source.path, source.region),
        recorded_live=live,
        gaps=recorded_gaps(source.path, source.region),
    )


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
    cuts = (
        line for each in outages_in(folder.path) for line in (each.line, each.line + each.lines)
    )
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
