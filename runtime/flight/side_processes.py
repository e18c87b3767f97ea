"""The view, the navigator and the downlink: their options, and how a run starts them."""

import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.run.finds import last_find
from ...formats.run.track import Mount
from ...formats.text.arguments import number, positive_float, positive_int
from ..companion import Companion, finish, report_to
from ..downlink.downlink import KBPS, Downlink
from ..geometry.navigation import Navigation
from ..geometry.options import MountGroup
from ..monitor.follow import following_health
from ..monitor.view import LISTEN, View
from ..options import OptionGroup, option
from ..pipeline.wiring import Pipeline
from ..position.finder import MIN_PIXELS, class_values
from ..position.navigator import Navigator, search_again
from .preflight import Preflight

STOP_SECONDS = 5.0  # for the finds of a file that was stopped


@dataclass(frozen=True, kw_only=True)
class WatchingGroup(OptionGroup):
    title = "watching"

    view: bool = option(False, "serve a live web page, and /metrics for Prometheus")
    listen: str | None = option(
        None, f"address for --view (default: {LISTEN})", "[HOST:]PORT", needs="view"
    )
    health: bool = option(False, "print the health figures each second, as JSON lines")


@dataclass(frozen=True, kw_only=True)
class PositionGroup(MountGroup):
    title = "position and finds"

    navigation: str | None = option(
        None,
        "read the aircraft's position as MAVLink or NMEA from udp://ADDRESS:PORT, "
        "tcp://HOST:PORT, or a serial port such as /dev/ttyUSB0:57600",
        "PORT",
    )
    navigation_system: int | None = option(
        None,
        "MAVLink system id of the aircraft, if others share its link",
        "ID",
        parse=positive_int,
        needs="navigation",
    )
    ground_height: float | None = option(
        None,
        "height of the ground above sea level (default with MAVLink: that of the take-off point)",
        "METRES",
        parse=number,
        needs="navigation",
    )
    time_offset: float | None = option(
        None, "seconds added to every line's time", "SECONDS", parse=number, needs="navigation"
    )
    find: str | Sequence[str] | None = option(
        None, "report each connected patch of these classes during the run", "CLASS,..."
    )
    min_pixels: int | None = option(
        None,
        f"minimum pixels in a find (default: {MIN_PIXELS}, or any size for a detector)",
        "N",
        parse=positive_int,
        needs="find",
    )


@dataclass(frozen=True, kw_only=True)
class DownlinkGroup(OptionGroup):
    title = "downlink"

    downlink: str | None = option(
        None, "send the results to swath receive at this address", "udp://HOST:PORT"
    )
    downlink_kbps: float | None = option(
        None,
        f"maximum data rate of the downlink in kbit/s (default: {KBPS:g})",
        "N",
        parse=positive_float,
        needs="downlink",
    )
    downlink_key: PathLike | None = option(
        None, "file with a secret shared with the receiver", "FILE", needs="downlink"
    )


class SideProcesses:
    """The processes beside a run. Each lasts until `stack` closes; `preflight` handles failures."""

    def __init__(self, output: PathLike, stack: ExitStack, preflight: Preflight) -> None:
        self._output, self._stack, self._preflight = output, stack, preflight
        self._navigator: Companion | None = None
        self._pipeline: Pipeline | None = None
        self._early: list[tuple[str, str, str, SwathError | None]] = []
        self._lock = threading.Lock()
        self.search: dict[str, Any] | None = None
        """What the navigator looks for, as run.json keeps it for a resumed run."""

    def start_watching(self, options: WatchingGroup) -> None:
        if options.view:
            with self._preflight.optional("the view"):
                self._keep("view", View(self._output, str(options.listen or LISTEN)))
        if options.health:
            self._stack.enter_context(following_health(Path(self._output), sys.stdout.fileno()))

    def start_downlink(self, options: DownlinkGroup) -> None:
        """Start the downlink. It must precede the navigator, to outlast it and send its finds."""
        if options.downlink:
            kbps = KBPS if options.downlink_kbps is None else options.downlink_kbps
            with self._preflight.optional("the downlink"):
                link = Downlink(self._output, options.downlink, kbps, key_file=options.downlink_key)
                self._keep("downlink", link)

    def choose_finds(self, options: PositionGroup, model: Model | None, downlink: bool) -> None:
        """Set the `search`: for patches, or for a detector's objects if they are wanted."""
        names: list[str] = []
        if options.find and model:
            with self._preflight.optional("the finds"):
                names = _class_names(options.find, model.map_classes)
        if names or (model and model.detector and (downlink or options.navigation)):
            self.search = {"find": names, "min_pixels": options.min_pixels}

    def start_navigator(self, options: PositionGroup) -> None:
        """Start the navigator of a new run, if there is a position or a `search`."""
        if options.navigation or self.search:
            with self._preflight.optional("the navigator"):
                mount = {name: getattr(options, name) for name in asdict(Mount())}
                camera = Navigation(**{name: v for name, v in mount.items() if v is not None})
                search: dict[str, Any] = {"system": options.navigation_system} | (self.search or {})
                navigator = Navigator(self._output, options.navigation, camera, **search)
                self._navigator = self._keep("navigator", navigator)

    def resume_search(self, earlier: dict[str, Any] | None, complete: bool) -> None:
        """Take over the `search` of the `earlier` run, unless this one has its own.

        Raises SwathError if that run is `complete`, but not with the finds that are asked for.
        """
        before = (earlier or {}).get("inputs", {}).get("finds")
        newest = last_find(Path(self._output))
        if complete and self.search and self.search["find"]:
            if self.search != before and (before or not newest):
                cause = "is complete, and was made without these finds"
                raise SwathError(self._output, cause, "Leave out --find, or name a new folder.")
        elif newest and not (self.search or before or complete):
            message = f"the finds stop at line {newest.last_line}, as the run was resumed without"
            self._note("navigator", "finds", f"{message} --find", None)
        self.search = self.search or before

    def attach(self, pipeline: Pipeline, resumed: bool, interruptions: Callable[[], int]) -> None:
        """Report to `pipeline`, and make it wait for the last finds.

        `interruptions` counts the requests to stop. One more while it waits gives the finds up.
        """
        with self._lock:
            self._pipeline = pipeline
            for each in self._early:
                pipeline.note_fault(*each)
        # Only now has a resumed run cut off the rows that it makes again.
        if resumed and self.search:
            try:
                self._navigator = self._keep("navigator", search_again(self._output, **self.search))
            except SwathError as error:
                pipeline.note_fault("navigator", "fault", str(error), error)
        pipeline.finish_side_work = partial(self._finish_finds, pipeline, interruptions)

    def _finish_finds(
        self, pipeline: Pipeline, interruptions: Callable[[], int], tick: Callable[[], None]
    ) -> bool:
        if not self._navigator:
            return True
        before = interruptions()
        # A flight is usually ended by a signal, and its finds cannot be had later. A file's can.
        deadline = time.monotonic() + STOP_SECONDS if before and pipeline.policy.repeatable else inf

        def keep_waiting() -> bool:
            tick()
            return interruptions() == before and time.monotonic() < deadline

        cause = finish(self._navigator, keep_waiting)
        if cause:
            newest = last_find(Path(self._output))
            line = newest.last_line if newest else 0
            lines = pipeline.intake.next_line - line
            lack = f"lacks the finds of the last {lines} lines, from line {line} on: {cause}"
            error = SwathError(self._output, lack, "--resume finishes a run from a file.")
            resumable = pipeline.policy.repeatable and interruptions() > 0
            pipeline.note_fault(
                "navigator", "finds", f"the run {lack}", None if resumable else error
            )
        return not cause

    def _keep(self, part: str, companion: Companion) -> Companion:
        report_to(self._stack.enter_context(companion), partial(self._note, part))
        return companion

    def _note(self, part: str, kind: str, message: str, error: SwathError | None) -> None:
        with self._lock:
            if self._pipeline:
                self._pipeline.note_fault(part, kind, message, error)
            else:
                self._early.append((part, kind, message, error))


def _class_names(find: str | Sequence[str], classes: Sequence[str]) -> list[str]:
    """Split a list with commas, unless it is one class's name. Raises SwathError for no class."""
    if isinstance(find, str):
        find = [find] if find in classes else [name.strip() for name in find.split(",")]
    class_values(classes, find)
    return list(find)
