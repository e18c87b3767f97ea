"""What the user may say about an ONNX file's ports. The rest is inferred, and reported."""

import re
from dataclasses import dataclass

from ....formats.errors import SwathError
from ....formats.model.ports import ENLARGEMENTS, SCORES


class UnsupportedError(Exception):
    """What a graph does that Swath cannot fly, and what to do about it."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause)
        self.cause, self.fix = cause, fix


@dataclass(frozen=True)
class Conventions:
    """A file's conventions. Each field is the option of `swath export` with that name."""

    input_layout: str | None = None
    output_layout: str | None = None
    output_name: str | None = None
    patch: int | None = None
    scores: str | None = None
    threshold: float | None = None
    enlarge: str | None = None

    def __post_init__(self) -> None:
        for option, layout in ("input", self.input_layout), ("output", self.output_layout):
            letters = "".join(sorted((layout or "").replace("1", "")))
            if layout is not None and not (re.match("n", layout) and letters in ("cn", "chnw")):
                fix = "Give n, then c, h, w and 1 in the axes' order, like nhwc or n1c."
                raise SwathError(f"--{option}-layout", f"is {layout!r}", fix)
        for option, value, known in (
            ("--scores", self.scores, SCORES),
            ("--enlarge", self.enlarge, ENLARGEMENTS),
        ):
            if value not in (None, *known):
                raise SwathError(option, f"is {value!r}", f"Choose from {', '.join(known)}.")
        if self.threshold is not None and (
            self.scores == "exclusive" or not 0 < self.threshold < 1
        ):
            cause = "must be between 0 and 1, and cannot go with --scores exclusive"
            raise SwathError("--threshold", cause, "Give a probability, like 0.5.")
        if self.patch is not None and not 0 < self.patch <= 255:
            raise SwathError("--patch", f"is {self.patch}", "Give a side of 1 to 255 pixels.")
