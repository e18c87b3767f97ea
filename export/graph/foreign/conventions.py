"""What the user may say about an ONNX file's ports. The rest is inferred, and reported."""

from dataclasses import dataclass

from ....formats.errors import SwathError
from ....formats.model.ports import ENLARGEMENTS, SCORES

_AXES, _CLASS_MAPS = ("cn", "chnw", "chw"), ("hnw", "hw")  # in the order of the alphabet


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
            known = _AXES + _CLASS_MAPS * (option == "output")
            if layout is not None and (letters not in known or layout.find("n") > 0):
                fix = "Give n if it has a batch, then c, h, w and 1 in their order: nhwc, n1c, chw."
                raise SwathError(f"--{option}-layout", f"is {layout!r}", fix)
        for option, value, choices in (
            ("--scores", self.scores, SCORES),
            ("--enlarge", self.enlarge, ENLARGEMENTS),
        ):
            if value not in (None, *choices):
                raise SwathError(option, f"is {value!r}", f"Choose from {', '.join(choices)}.")
        if self.threshold is not None and (
            self.scores in ("exclusive", "distances") or not 0 < self.threshold < 1
        ):
            cause = "must be between 0 and 1, and cannot go with --scores exclusive or distances"
            raise SwathError("--threshold", cause, "Give a probability, like 0.5.")
        if self.patch is not None and not 0 < self.patch <= 255:
            raise SwathError("--patch", f"is {self.patch}", "Give a side of 1 to 255 pixels.")
