"""The options for other light and for strange ground."""

from dataclasses import dataclass

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ..options import InputKind, OptionGroup, option
from .novelty import EDGE


@dataclass(frozen=True, kw_only=True)
class LightGroup(OptionGroup):
    title = "other light and unknown ground"

    match_light: bool = option(
        False, "undo a smooth change of light, as estimated from the lines themselves"
    )
    downwelling: PathLike | None = option(
        None,
        "also undo the changes in this log of a sensor that looks up; implies --match-light",
        "LOG",
    )
    novelty: bool = option(False, "also write novelty.img: 1 to 255, higher is stranger")
    max_novelty: int | None = option(
        None,
        f"maximum novelty for a pixel to be classified; one known pixel in 100 exceeds {EDGE}",
        "1..255",
        parse=int,
    )

    @property
    def matches(self) -> bool:
        return bool(self.match_light or self.downwelling)

    def check(self, source: object, kind: InputKind) -> None:
        super().check(source, kind)
        if self.max_novelty is not None and self.max_novelty not in range(1, 256):
            fix = "Give a whole number from 1 to 255, as in novelty.img."
            raise SwathError("--max-novelty", f"is {self.max_novelty}", fix)
