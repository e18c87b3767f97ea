"""An ENVI header beside a file that describes itself, such as a TIFF."""

from collections.abc import Mapping
from pathlib import Path

from ...errors import SwathError
from ..cube import Cube
from ..signatures import format_by_content
from .cube import take_metadata
from .header import DECISIVE, read_header
from .layout import DataLayout, layout_of
from .pair import find_data, find_header, is_header

_SIZE_KEYS = (*DECISIVE, "file type")
_ENCODED_TYPES = ("tiff", "jpeg", "png", "nitf", "hdf", "netcdf", "ecw", "mrsid", "erdas")


def encoded_data(path: Path, header: Path) -> Path | None:
    """Return the data file of an ENVI header or data file, if its bytes are not raw samples."""
    fields = read_header(header)
    # Its sizes alone, so that no warning about the rest comes twice.
    layout = _layout({key: fields[key] for key in _SIZE_KEYS if key in fields}, header)
    data = find_data(header, layout) if is_header(path) else path
    # Raw samples can start with anything, so the right size counts for more than the first bytes.
    if data.stat().st_size == layout.file_bytes and layout.file_type != "tiff":
        return None
    declared = layout.file_type.startswith(_ENCODED_TYPES)
    kind = format_by_content(data)
    if kind and (declared or kind != "picture" or data.suffix.lower() in (".png", ".jpg")):
        return data
    if declared and data.stat().st_size != layout.file_bytes:
        cause = f"has the file type {layout.file_type[:40]!r}, and {data.name} is not raw data"
        raise SwathError(header, cause, "Convert it with: gdal_translate -of ENVI IN OUT")
    return None


def sidecar_of(data: Path) -> Path | None:
    """Find the header that describes this very file, and not a raw cube of the same name."""
    header = find_header(data)
    if header is None or header.stem == data.name:
        return header
    try:
        return header if encoded_data(header, header) == data else None
    except (SwathError, OSError):
        return None


def add_sidecar(cube: Cube, header: Path) -> None:
    """Fill in from `header` what the file itself does not say."""
    fields = read_header(header)
    layout = _layout(fields, header)
    if layout.shape != (shape := (cube.lines, cube.samples, cube.bands)):
        theirs, ours = (" x ".join(map(str, each)) for each in (layout.shape, shape))
        cause = f"describes {theirs} (lines, samples, bands), but {cube.path.name} holds {ours}"
        raise SwathError(header, cause, "Correct the header, or move it away.")
    take_metadata(cube, fields, layout)


def _layout(fields: Mapping[str, str], header: Path) -> DataLayout:
    encoded = fields.get("file type", "").lower().startswith(_ENCODED_TYPES)
    needless = {"interleave": "bip", "data type": "1"} if encoded else {}
    return layout_of({**needless, **fields}, header)
