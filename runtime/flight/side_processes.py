"""The view, the navigator and the downlink: their options, and how a run starts them."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

from ...formats.model.folder import Model
from ...formats.paths import PathLike
from ...formats.run.track import Mount
from ...formats.text.arguments import number, positive_float, positive_int
from ..downlink.downlink import KBPS, Downlink
from ..geometry.navigation import Navigation
from ..geometry.options import MountGroup
from ..monitor.follow import following_health
from ..monitor.view import LISTEN, View
from ..options import OptionGroup, option
from ..position.finder import MIN_PIXELS, class_values
from ..position.navigator import Navigator
from .preflight import Preflight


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

    def start_watching(self, options: WatchingGroup) -> None:
        if options.view:
            with self._preflight.optional("the view"):
                self._stack.enter_context(View(self._output, str(options.listen or LISTEN)))
        if options.health:
            self._stack.enter_context(following_health(Path(self._output), sys.stdout.fileno()))

    def start_downlink(self, options: DownlinkGroup) -> None:
        """Start the downlink. It must precede the navigator, to outlast it and send its finds."""
        if options.downlink:
            kbps = KBPS if options.downlink_kbps is None else options.downlink_kbps
            with self._preflight.optional("the downlink"):
                link = Downlink(self._output, options.downlink, kbps, key_file=options.downlink_key)
                self._stack.enter_context(link)

    def start_navigator(
        self, options: PositionGroup, model: Model | None, for_objects: bool
    ) -> None:
        """Start the navigator for a position, for finds, or for a detector if `for_objects`."""
        names: list[str] = []
        if options.find and model:
            with self._preflight.optional("the finds"):
                names = _class_names(options.find, model.map_classes)
        if options.navigation or names or (for_objects and model and model.detector):
            with self._preflight.optional("the navigator"):
                mount = {name: getattr(options, name) for name in asdict(Mount())}
                camera = Navigation(**{name: v for name, v in mount.items() if v is not None})
                min_pixels = options.min_pixels
                self._stack.enter_context(
                    Navigator(
                        self._output, options.navigation, camera, find=names, min_pixels=min_pixels
                    )
                )


def _class_names(find: str | Sequence[str], classes: Sequence[str]) -> list[str]:
    """Split a list with commas, unless it is one class's name. Raises SwathError for no class."""
    if isinstance(find, str):
        find = [find] if find in classes else [name.strip() for name in find.split(",")]
    class_values(classes, find)
    return list(find)
