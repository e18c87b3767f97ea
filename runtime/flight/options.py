"""Which groups of options `run` and `Stream` take."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypedDict, cast

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ..light.options import LightGroup
from ..options import ANY_INPUT, InputKind, OptionGroup, option
from ..pipeline.policy import FaultGroup
from ..planning.options import InferenceGroup
from ..sources.options import SourceGroup
from .side_processes import DownlinkGroup, PositionGroup, WatchingGroup


@dataclass(frozen=True, kw_only=True)
class StreamOptions(InferenceGroup, LightGroup, FaultGroup):
    """The options of any flight line, wherever its lines come from."""


@dataclass(frozen=True, kw_only=True)
class RunOptions(StreamOptions, SourceGroup, WatchingGroup, PositionGroup, DownlinkGroup):
    """Every option of `swath run`."""

    title = "run"

    resume: bool = option(
        False, "finish an interrupted run from a file, on the backend that it began with"
    )
    coco: PathLike | None = option(
        None,
        "COCO file that lists a detector's images, and gives the image and category ids",
        "ANNOTATIONS",
        scope=ANY_INPUT,
    )

    def check(self, source: object, kind: InputKind) -> None:
        super().check(source, kind)
        if self.resume and self.navigation:
            fix = "Leave out --navigation, or name a new folder."
            raise SwathError("--resume", "cannot go on with a track", fix)
        if self.navigation and self.samples:
            fix = "Leave out --samples."
            raise SwathError("--navigation", "needs whole lines to place them", fix)
        if self.navigation and kind is InputKind.FILE and not self.line_rate:
            fix = "Play it with --line-rate, or place it afterwards with swath georef."
            raise SwathError("--navigation", "is for lines that arrive as they are taken", fix)


def _as_typed_dict(name: str, group: type[OptionGroup], about: str) -> Any:
    types = {each.name: each.type for each, _ in group.declared()}
    made = cast(Any, TypedDict)(name, types, total=False)
    made.__doc__, made.options = about, group
    return made


# These two names are released, as dictionaries of keywords.
if TYPE_CHECKING:
    InferenceOptions = dict[str, Any]
    FlightOptions = dict[str, Any]
else:
    InferenceOptions = _as_typed_dict(
        "InferenceOptions",
        InferenceGroup,
        "A dictionary of the keywords that decide a run's results.",
    )
    FlightOptions = _as_typed_dict(
        "FlightOptions",
        StreamOptions,
        "The `InferenceOptions`, and those that decide what a fault costs.",
    )
