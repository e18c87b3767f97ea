"""Where scan lines come from."""

from __future__ import annotations

import os

from ...formats.cube import open_cube
from .base import Received, Source
from .file import FileSource

__all__ = ["Received", "Source", "open_source"]


def open_source(spec: str | os.PathLike[str], *, line_rate: float | None = None) -> Source:
    return FileSource(open_cube(spec), line_rate)
