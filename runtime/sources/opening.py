"""Chooses a source from its name, and opens it."""

from __future__ import annotations

import logging
import os
import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...formats.cubes.envi import read_header, recording
from ...formats.cubes.envi.layout import DATA_TYPES, DataLayout, layout_of
from ...formats.cubes.opening import open_input
from ...formats.cubes.region import region_in
from ...formats.cubes.views import RegionCube
from ...formats.errors import SwathError
from ...formats.paths import PathLike
from ..options import InputKind, takes
from .aravis import AravisSource
from .base import Source
from .file import FileSource
from .following.finding import is_pattern
from .following.source import FollowedSource
from .framed.tcp import TcpSource
from .gige import LinkSettings
from .options import WAIT_SECONDS, SourceGroup
from .orientation import OrientedSource
from .pipe import FRAME_FIX, NAME, open_pipe
from .pylon import PylonSource

log = logging.getLogger(__name__)

_CAMERAS = {"aravis": AravisSource, "pylon": PylonSource}


@takes(SourceGroup)
def open_source(spec: PathLike, **keywords: Any) -> Source:
    """Open a source of scan lines. Use it as a context manager.

    Args:
        spec: A cube file, `-` (standard input), `tcp://HOST:PORT`, `aravis:CAMERA` or
            `pylon:CAMERA`.

    Raises:
        SwathError: It cannot be opened, or an option is for another kind of source.
    """
    options = SourceGroup(**keywords)
    options.check(os.fspath(spec), options.kind_of(spec))
    return open_checked(spec, options)


def open_checked(spec: PathLike, options: SourceGroup) -> Source:
    """Open a source with options that have passed their `check`."""
    name = os.fspath(spec)
    kind = options.kind_of(spec)
    header = options.header
    wait = WAIT_SECONDS if options.wait is None else options.wait
    fields = read_header(Path(header)) if header else {}
    layout = layout_of(fields, header, growing=True) if header else None
    no_data = layout.ignore_value if layout and options.no_data is None else options.no_data
    source: Source
    if kind is InputKind.STDIN:
        sent = _frame_layout(options.frame) if options.frame else layout
        if sent and options.transposed:
            sent = replace(sent, samples=sent.bands, bands=sent.samples, interleave="bil")
        source = open_pipe(sent, options.lossless, wait)
    elif kind is InputKind.TCP:
        source = TcpSource(name, wait)
    elif kind is InputKind.CAMERA:
        library, _, camera = name.partition(":")
        link = LinkSettings(options.packet_size, options.socket_buffer, options.resend)
        source = _CAMERAS[library](camera, options.features, link)
    elif kind is InputKind.FOLLOWED:
        source = FollowedSource(name, Path(header) if header else None, wait)
    elif is_pattern(name):
        fix = "Add --follow to take the files as one flight, or use swath batch for a run of each."
        raise SwathError(name, "is not a file, and looks like a pattern", fix)
    else:
        source = _open_file(name, no_data, options)
    if options.transposed or options.flipped:
        source = OrientedSource(source, options.transposed, options.flipped)
    source.saturation = options.saturation or source.saturation
    if layout:
        _annotate(source, layout, fields, header)
    if no_data is not None and kind is not InputKind.FILE:
        source.ignore_value = no_data
    return source


def declared_samples(frame: str | None, header: PathLike | None) -> int | None:
    """Return the width that `open_source`'s options state, without opening the source."""
    if frame:
        return _frame_layout(frame).samples
    return layout_of(read_header(Path(header)), header, growing=True).samples if header else None


def _open_file(name: str, no_data: float | None, options: SourceGroup) -> Source:
    with ExitStack() as stack:
        cube = stack.enter_context(open_input(name, no_data))
        region = region_in(name, (cube.lines, cube.samples), options.lines, options.samples)
        stack.pop_all()
    if region.shape == region.whole:
        return FileSource(cube, options.line_rate)
    source = FileSource(RegionCube(cube, region), options.line_rate)
    source.region = region
    return source


def _frame_layout(frame: str) -> DataLayout:
    codes = {name: code for code, name in DATA_TYPES.items()}
    match = re.fullmatch(r"(\d+) ?[x,] ?(\d+)(?::(\w+))?", frame.strip().lower())
    if not match or (match[3] or "uint16") not in codes:
        raise SwathError(NAME, f"cannot take --frame {frame!r}", FRAME_FIX)
    fields = {"samples": match[1], "bands": match[2], "data type": str(codes[match[3] or "uint16"])}
    return layout_of(fields | {"interleave": "bil"}, "--frame", growing=True)


def _annotate(source: Source, layout: DataLayout, fields: dict[str, str], header: object) -> None:
    if layout.bands != source.bands:
        source.close()
        cause = f"describes {layout.bands} bands, and {source.name} has {source.bands}"
        raise SwathError(header, cause, "Use a header recorded with the same camera settings.")
    source.wavelengths_nm = layout.wavelengths_nm or source.wavelengths_nm
    source.bad_bands = layout.bad_bands or source.bad_bands
    source.exposure = recording.exposure(fields) or source.exposure
    if scaling := recording.scaling(fields, layout.bands, header):
        log.warning("%s: declares %s, but the source's own numbers are used", header, scaling)
