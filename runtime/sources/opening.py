"""Chooses a source from its name, and refuses options that it would ignore."""

from __future__ import annotations

import logging
import math
import os
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from ...formats.cubes.envi import read_header, recording
from ...formats.cubes.envi.layout import DATA_TYPES, Layout, layout_of
from ...formats.cubes.opening import open_input
from ...formats.cubes.region import Span, region_in
from ...formats.cubes.views import RegionCube
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from .aravis import AravisSource
from .base import Source
from .file import FileSource
from .following.finding import is_pattern
from .following.source import FollowedSource
from .framed.tcp import TcpSource
from .gige import LinkSettings
from .orientation import FLIPS, OrientedSource
from .pipe import FRAME_FIX, NAME, open_pipe
from .pylon import PylonSource

log = logging.getLogger(__name__)

WAIT_SECONDS = 5.0
KINDS = "a cube file, - for standard input, tcp://HOST:PORT, aravis:CAMERA or pylon:CAMERA"
_CAMERAS = {"aravis": AravisSource, "pylon": PylonSource}


def open_source(
    spec: PathLike,
    *,
    line_rate: float | None = None,
    follow: bool = False,
    frame: str | None = None,
    header: PathLike | None = None,
    lossless: bool = False,
    features: str | None = None,
    wait: float = WAIT_SECONDS,
    no_data: float | None = None,
    saturation: float | None = None,
    transposed: bool = False,
    flipped: str | None = None,
    packet_size: int | None = None,
    socket_buffer: int | None = None,
    resend: float | None = None,
    lines: tuple[int, int] | None = None,
    samples: tuple[int, int] | None = None,
) -> Source:
    """Open a source of scan lines. Use it as a context manager.

    Args:
        spec: A cube file, `-` (standard input), `tcp://HOST:PORT`, `aravis:CAMERA` or
            `pylon:CAMERA`.
        line_rate: Play a file at this many lines a second.
        follow: Read ENVI files that are still being written. `spec` may be a pattern or a folder.
        frame: Of standard input, as "1600x372:uint16": samples, bands and type.
        header: An ENVI header with the source's wavelengths, and the frame of standard input or
            of a followed file that has no header yet.
        lossless: Make standard input wait rather than skip lines.
        features: Camera settings, as "PixelFormat=Mono12 Height=372".
        wait: Seconds for a sender to answer, or for followed files to appear or grow.
        no_data: The raw value that means no data, whatever the source says; NaN for none.
        saturation: The raw value at which the sensor saturates; by default the pixel format's top.
        transposed: A frame's rows are samples and its columns are bands. Not for files.
        flipped: "samples", "bands" or "both" arrive in reverse order. Not for files.
        packet_size: Bytes in each packet of a GigE camera.
        socket_buffer: Bytes that the system may hold for a GigE camera.
        resend: Seconds that a GigE frame waits for lost packets to be resent; 0 asks for none.
        lines: Read only these of a finished file: (start, stop), from 0 and without the stop.
        samples: Likewise across the line.

    Raises:
        SwathError: It cannot be opened, or an option is for another kind of source.
    """
    name = os.fspath(spec)
    kind = kind_of(spec)
    link, camera = LinkSettings(packet_size, socket_buffer, resend), kind in _CAMERAS
    for option, given, allowed, use in (
        ("--follow", follow, kind == "file", "an ENVI file"),
        ("--line-rate", line_rate, kind == "file" and not follow, "a finished file"),
        ("--lines", lines, kind == "file" and not follow, "a finished file"),
        ("--samples", samples, kind == "file" and not follow, "a finished file"),
        ("--frame", frame, kind == "stdin" and not header, "standard input without --header"),
        ("--lossless", lossless, kind in ("stdin", "file"), "standard input"),
        ("--features", features, camera, "a camera"),
        ("each of --packet-size, --socket-buffer and --resend", link, camera, "a camera"),
        ("--transposed", transposed, kind != "file", "a camera, TCP or standard input"),
        ("--flipped", flipped, kind != "file", "a camera, TCP or standard input"),
    ):
        if given and not allowed:
            raise SwathError(name, f"{option} is only for {use}", "Leave it out.")
    if line_rate is not None and not 0 < line_rate < math.inf:
        raise SwathError(name, f"cannot be played at {line_rate} lines/s", "Give a rate above 0.")
    if saturation is not None and not 0 < saturation < math.inf:
        raise SwathError(name, f"cannot saturate at {saturation}", "Give a raw value above 0.")
    if flipped and flipped not in FLIPS:
        raise SwathError(name, f"cannot have {flipped!r} flipped", f"Give {' or '.join(FLIPS)}.")
    fields = read_header(Path(header)) if header else {}
    layout = layout_of(fields, header, growing=True) if header else None
    blank = layout.ignore_value if layout and no_data is None else no_data
    source: Source
    if kind == "stdin":
        sent = _frame_layout(frame) if frame else layout
        if sent and transposed:
            sent = replace(sent, samples=sent.bands, bands=sent.samples, interleave="bil")
        source = open_pipe(sent, lossless, wait)
    elif kind == "tcp":
        source = TcpSource(name, wait)
    elif camera:
        source = _CAMERAS[kind](name.partition(":")[2], features, link)
    elif follow:
        source = FollowedSource(name, Path(header) if header else None, wait)
    elif is_pattern(name):
        fix = "Add --follow to take the files as one flight, or use swath batch for a run of each."
        raise SwathError(name, "is not a file, and looks like a pattern", fix)
    else:
        source = _open_file(name, blank, line_rate, lines, samples)
    if transposed or flipped:
        source = OrientedSource(source, transposed, flipped)
    source.saturation = saturation or source.saturation
    if layout:
        _describe(source, layout, fields, header)
    if blank is not None and (kind != "file" or follow):
        source.ignore_value = blank
    return source


def declared_samples(frame: str | None, header: PathLike | None) -> int | None:
    """The width that `open_source`'s options state, without opening the source."""
    if frame:
        return _frame_layout(frame).samples
    return layout_of(read_header(Path(header)), header, growing=True).samples if header else None


def kind_of(name: PathLike) -> str:
    if not isinstance(name, str):
        return "file"
    if name == "-":
        return "stdin"
    if name.startswith(("tcp://", "aravis:", "pylon:")):
        return name.partition(":")[0]
    if re.match(r"\w+://", name):
        fix = f"Name {KINDS}."
        raise SwathError(name, "is not a kind of source that Swath reads", fix)
    return "file"


def _open_file(
    name: str,
    blank: float | None,
    line_rate: float | None,
    lines: Span | None,
    samples: Span | None,
) -> Source:
    with ExitStack() as stack:
        cube = stack.enter_context(open_input(name, blank))
        region = region_in(name, (cube.lines, cube.samples), lines, samples)
        stack.pop_all()
    if region.shape == region.whole:
        return FileSource(cube, line_rate)
    source = FileSource(RegionCube(cube, region), line_rate)
    source.region = region
    return source


def _frame_layout(frame: str) -> Layout:
    codes = {name: code for code, name in DATA_TYPES.items()}
    match = re.fullmatch(r"(\d+) ?[x,] ?(\d+)(?::(\w+))?", frame.strip().lower())
    if not match or (match[3] or "uint16") not in codes:
        raise SwathError(NAME, f"cannot take --frame {frame!r}", FRAME_FIX)
    fields = {"samples": match[1], "bands": match[2], "data type": str(codes[match[3] or "uint16"])}
    return layout_of(fields | {"interleave": "bil"}, "--frame", growing=True)


def _describe(source: Source, layout: Layout, fields: dict[str, str], header: object) -> None:
    if layout.bands != source.bands:
        source.close()
        cause = f"describes {layout.bands} bands, and {source.name} has {source.bands}"
        raise SwathError(header, cause, "Use a header recorded with the same camera settings.")
    source.wavelengths_nm = layout.wavelengths_nm or source.wavelengths_nm
    source.bad_bands = layout.bad_bands or source.bad_bands
    source.exposure = recording.exposure(fields) or source.exposure
    if scaling := recording.scaling(fields, layout.bands, header):
        log.warning("%s: declares %s, but the source's own numbers are used", header, scaling)
