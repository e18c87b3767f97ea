"""A camera's raw cube as a flight's ingest would see it through a sensor profile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.ingest.native import open_ingest
from ...cpp_ext.ingest.plan import IngestPlan
from ...formats.cubes.cube import BLOCK_BYTES, Cube
from ...formats.cubes.envi import cube_fields, write_header
from ...formats.cubes.envi.pair import is_header
from ...formats.cubes.opening import converting, open_input
from ...formats.cubes.views import DerivedCube
from ...formats.errors import SwathError
from ...formats.model.encoding import unchanged_encoding
from ...formats.new_file import NewFiles, check_new, new_path
from ...formats.paths import PathLike
from ...formats.progress import progress_bar
from ...formats.sensor.profile import SensorProfile, open_profile
from ...runtime.planning.camera import Camera, check_profile

log = logging.getLogger(__name__)


class CorrectedCube(DerivedCube):
    """Float32 in the profile's bands and units, with NaN where a pixel has no data."""

    def __init__(self, source: Cube, profile: SensorProfile) -> None:
        about = {
            name: getattr(source, name) for name in ("wavelengths_nm", "bad_bands", "exposure")
        }
        check_profile(
            Camera(str(source.path), source.samples, source.bands, source.dtype, **about), profile
        )
        super().__init__(source, np.dtype(np.float32))
        self.bands = bands = profile.output_bands
        self.wavelengths_nm = (
            None if profile.output_nm is None else tuple(profile.output_nm.tolist())
        )
        self.ignore_value = self.scaling = None
        self.bad_bands = ()
        widest = np.full(bands, np.inf, np.float32)
        plan = IngestPlan(
            source.samples,
            source.dtype,
            unchanged_encoding(bands),
            low=-widest,
            high=widest,
            fill=np.zeros(bands, np.float32),
            profile=profile,
            ignore_value=source.ignore_value,
        )
        self._ingest = open_ingest(plan)

    def _fill(self, start: int, out: NDArray[Any]) -> None:
        step = max(BLOCK_BYTES // self._source.line_bytes, 1)
        for at in range(0, len(out), step):
            raw = self._source.read(start + at, start + min(at + step, len(out)))
            pixels = np.empty((len(raw), self.samples, self.bands), np.float32)
            valid = np.empty(pixels.shape[:2], bool)
            self._ingest(raw, pixels, valid)
            # A recording holds zeros for the lines that it lost.
            valid[~raw.any(axis=(1, 2))] = False
            pixels[~valid] = np.nan
            out[at : at + step] = pixels.transpose(0, 2, 1)


@contextmanager
def through_profile(profile: SensorProfile | PathLike | None) -> Iterator[None]:
    """Within the block, read a camera's cubes through `profile`, as `--profile` does.

    It holds for the cubes that `export`, `train`, `train_detector`, `pretrain`, `embed`, `shrink`,
    `sharpen` and `georeference` read in this thread. `run` and `benchmark` take the profile
    themselves. None changes nothing. Raises SwathError if the profile's file is damaged.
    """
    opened = (
        profile if profile is None or isinstance(profile, SensorProfile) else open_profile(profile)
    )
    is_used = False

    def corrected(cube: Cube) -> Cube:
        nonlocal is_used
        assert opened
        is_used = True
        return CorrectedCube(cube, opened)

    with converting(corrected if opened else None):
        yield
    if opened and not is_used:
        log.warning("--profile: no camera's cube was read, so it had no effect")


def correct_cube(cube: PathLike, output: PathLike, profile: SensorProfile | PathLike) -> Path:
    """Write a raw `cube` through a sensor `profile`, as `swath correct` does, and return `output`.

    `output` is a new ENVI header. The values are float32, with NaN for no data. Raises SwathError
    if it exists, or the profile is not for this camera.
    """
    header = Path(output)
    if not is_header(header):
        raise SwathError(header, "is not the name of a header", "End the name in .hdr.")
    check_new(header)
    with through_profile(profile), open_input(cube) as corrected, NewFiles() as together:
        fields = cube_fields(
            corrected.samples, corrected.bands, np.float32, corrected.wavelengths_nm
        )
        if (info := corrected.map_info) and not info.envi:
            cause = "lies on a sheared or mirrored grid, which ENVI cannot hold"
            raise SwathError(cube, cause, "Use swath georef --profile for a GeoTIFF.")
        with new_path(header, together) as draft:
            write_header(draft, {"lines": corrected.lines} | fields | (info.envi if info else {}))
        step = max(BLOCK_BYTES // corrected.line_bytes, 1)
        with (
            new_path(header.with_suffix(".img"), together) as draft,
            draft.open("xb") as file,
            progress_bar("correcting", corrected.lines, "line") as bar,
        ):
            for line in range(0, corrected.lines, step):
                lines = corrected.read(line, line + step)
                file.write(lines.data)
                bar.update(len(lines))
    return header
