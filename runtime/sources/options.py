"""The options that say how to read a source."""

import math
import re
from dataclasses import dataclass

from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ...formats.text.arguments import number_or_none, positive_float, span
from ..options import InputKind, OptionGroup, only_for, option
from .base import Source
from .file import check_line_rate
from .orientation import FLIPS

WAIT_SECONDS = 5.0
KINDS = "a cube file, - for standard input, tcp://HOST:PORT, aravis:CAMERA or pylon:CAMERA"
_SENT = InputKind.CAMERA, InputKind.TCP, InputKind.STDIN
_NAMED = only_for("a source that is given by its name", InputKind.FILE, InputKind.FOLLOWED, *_SENT)
_FRAMES = only_for("a camera, TCP or standard input", *_SENT)
_FILE = only_for("a finished file that is given by its name", InputKind.FILE)
_CAMERA = only_for("a camera", InputKind.CAMERA)


@dataclass(frozen=True, kw_only=True)
class SourceGroup(OptionGroup):
    title = "source"

    line_rate: float | None = option(
        None,
        "play a file at this many lines a second, as a camera would",
        "HZ",
        parse=positive_float,
        # The run of an open source still takes a camera's strip from it.
        scope=only_for("a finished file", InputKind.FILE, InputKind.OPEN),
    )
    follow: bool = option(
        False,
        "read ENVI files as they are written: one, a folder, or a quoted pattern",
        scope=only_for("an ENVI file", InputKind.FOLLOWED),
    )
    lines: tuple[int, int] | None = option(
        None, "line range of a file, from 0, STOP excluded", "START:STOP", parse=span, scope=_FILE
    )
    samples: tuple[int, int] | None = option(
        None, "sample range of a file, from 0, STOP excluded", "START:STOP", parse=span, scope=_FILE
    )
    frame: str | None = option(
        None,
        "size and type of the bare frames on standard input, as 1600x372:uint16",
        "SAMPLESxBANDS[:TYPE]",
        scope=only_for("standard input without --header", InputKind.STDIN),
    )
    header: PathLike | None = option(
        None,
        "an ENVI header giving the source's wavelengths, and the frame of standard input or of a "
        "followed file that has no header yet",
        "FILE",
        scope=_NAMED,
    )
    no_data: float | None = option(
        None,
        "the raw value that means no data, or none, which is NaN in Python (default: the source's "
        "own, else 0)",
        "VALUE",
        parse=number_or_none,
        scope=_NAMED,
    )
    lossless: bool = option(
        False,
        "make standard input wait rather than skip lines, as files always do",
        scope=only_for("standard input", InputKind.STDIN, InputKind.FILE, InputKind.FOLLOWED),
    )
    features: str | None = option(
        None, "camera settings, as 'PixelFormat=Mono12 Height=372'", "TEXT", scope=_CAMERA
    )
    wait: float | None = option(
        None,
        f"seconds for a sender to answer (default: {WAIT_SECONDS:g}), or for followed files to "
        "appear or grow (default in a run: its timeout)",
        "SECONDS",
        parse=positive_float,
        scope=only_for(
            "TCP, standard input or --follow", InputKind.TCP, InputKind.STDIN, InputKind.FOLLOWED
        ),
        tolerated=True,
    )
    saturation: float | None = option(
        None,
        "the raw value at which the sensor saturates (default: the pixel format's top)",
        "VALUE",
        parse=positive_float,
        scope=_NAMED,
    )
    transposed: bool = option(False, "a frame's rows are samples, not bands", scope=_FRAMES)
    flipped: str | None = option(
        None, "the axis that arrives in reverse order", choices=tuple(FLIPS), scope=_FRAMES
    )
    packet_size: int | None = option(
        None, "bytes in a GigE packet, at most the link's MTU", "BYTES", parse=int, scope=_CAMERA
    )
    socket_buffer: int | None = option(
        None, "bytes that the system may hold for a GigE camera", "BYTES", parse=int, scope=_CAMERA
    )
    resend: float | None = option(
        None,
        "seconds that a GigE frame waits for lost packets; 0 asks for none",
        "SECONDS",
        parse=float,
        scope=_CAMERA,
    )

    def check(self, source: object, kind: InputKind) -> None:
        super().check(source, kind)
        if self.frame and self.header:
            cause = "--frame is only for standard input without --header"
            raise SwathError(source, cause, "Leave it out.")
        if self.line_rate is not None:
            check_line_rate(self.line_rate, source)
        if self.saturation is not None and not 0 < self.saturation < math.inf:
            cause = f"cannot saturate at {self.saturation}"
            raise SwathError(source, cause, "Give a raw value above 0.")
        if self.flipped and self.flipped not in FLIPS:
            fix = f"Give {' or '.join(FLIPS)}."
            raise SwathError(source, f"cannot have {self.flipped!r} flipped", fix)

    def kind_of(self, source: Source | PathLike) -> InputKind:
        """Tell what kind of input `source` is with these options."""
        if isinstance(source, Source):
            return InputKind.OPEN
        if isinstance(source, str):
            if source == "-":
                return InputKind.STDIN
            if source.startswith("tcp://"):
                return InputKind.TCP
            if source.startswith(("aravis:", "pylon:")):
                return InputKind.CAMERA
            if re.match(r"\w+://", source):
                cause = "is not a kind of source that Swath reads"
                raise SwathError(source, cause, f"Name {KINDS}.")
        return InputKind.FOLLOWED if self.follow else InputKind.FILE
