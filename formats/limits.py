"""Upper bounds on input, far above real use. Checked before anything is allocated."""

from .errors import SwathError

MAX_HEADER_BYTES = 4 << 20
MAX_LINES = 2**31 - 1
MAX_SAMPLES = 1 << 17
MAX_BANDS = 1 << 14
MAX_FRAME_BYTES = 128 << 20
MAX_LOADED_BYTES = 4 << 30
"""For what is held in memory whole: labels, pictures and MATLAB v5 variables."""
MAX_LABEL = 65535
MAX_GAP_LINES = 1 << 20
"""A live source's line number may jump this far. Further is taken for damage."""


def check_geometry(subject: object, lines: int, samples: int, bands: int, itemsize: int) -> None:
    fix = "Check the dimensions; if they are right, split the data."
    for name, count, limit in (
        ("lines", lines, MAX_LINES),
        ("samples", samples, MAX_SAMPLES),
        ("bands", bands, MAX_BANDS),
    ):
        if count < 1:
            raise SwathError(subject, f"has {count} {name}", "There must be at least one.")
        if count > limit:
            raise SwathError(subject, f"has {count} {name}, over the limit of {limit}", fix)
    if (size := samples * bands * itemsize) > MAX_FRAME_BYTES:
        cause = f"has scan lines of {size} bytes, over the limit of {MAX_FRAME_BYTES >> 20} MiB"
        raise SwathError(subject, cause, fix)


def check_loadable(subject: object, size: int) -> None:
    if size > MAX_LOADED_BYTES:
        cause = f"would take {size} bytes of memory, over the limit of {MAX_LOADED_BYTES >> 30} GiB"
        raise SwathError(subject, cause, "Split it, or save a cube as ENVI, which is streamed.")
