"""The empirical line method: a gain and an offset per band from panels of known value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...cpp_ext.ingest.native import open_ingest
from ...cpp_ext.ingest.plan import IngestPlan
from ...formats.cubes.no_data import no_data_value
from ...formats.cubes.opening import Cube
from ...formats.errors import SwathError
from ...formats.model.encoding import Encoding
from ...formats.paths import PathLike
from ...formats.sensor.profile import SensorProfile
from .resampling import Doubles


@dataclass(frozen=True)
class Panel:
    """A patch of known value in the raw `cube`.

    `lines` and `samples` are (start, stop): they count from 0 and leave out their end.
    """

    cube: PathLike
    lines: tuple[int, int]
    samples: tuple[int, int]
    value: float | PathLike
    """Usually a reflectance: one number, or a file with a spectrum."""


def measure(panel: Panel, cube: Cube, profile: SensorProfile, saturation: float) -> Doubles:
    """Return the panel's mean spectrum, as `profile` gives it."""
    (top, bottom), (left, right) = panel.lines, panel.samples
    where = f"the panel at lines {top}:{bottom}, samples {left}:{right}"
    if not (0 <= top < bottom <= cube.lines and 0 <= left < right <= cube.samples):
        cause = f"{where} is empty or outside its {cube.lines} lines and {cube.samples} samples"
        raise SwathError(cube.path, cause, "Give START:STOP, counted from 0, STOP left out.")
    if bottom > (cube.dark_start or bottom):
        cause = f"{where} reaches into the dark frames, which start at line {cube.dark_start}"
        raise SwathError(cube.path, cause, "Check its position.")
    blank = no_data_value(cube.ignore_value, cube.bands, cube.dtype)
    zeros = np.zeros(profile.output_bands, np.float32)
    unchanged = Encoding(np.dtype(np.float32), clip=(-np.inf, np.inf), gain=zeros + 1, offset=zeros)
    plan = IngestPlan(cube.samples, cube.dtype, unchanged, low=zeros, high=zeros, fill=zeros)
    ingest = open_ingest(replace(plan, profile=profile, ignore_value=blank))
    seen = profile.seen[:, left:right]
    values = np.empty((1, cube.samples, profile.output_bands), np.float32)
    valid = np.empty((1, cube.samples), bool)
    total = np.zeros(profile.output_bands)
    count = 0
    for index in range(top, bottom):
        raw = cube.read(index, index + 1)
        ingest(raw, values, valid)
        inside = valid[0, left:right]
        if ((raw[0, :, left:right] >= saturation) & seen & inside).any():
            fix = "Use a darker panel or a shorter exposure."
            raise SwathError(cube.path, f"{where} is saturated", fix)
        total += values[0, left:right][inside].sum(axis=0, dtype=float)
        count += int(inside.sum())
    if count == 0:
        raise SwathError(cube.path, f"{where} holds only no-data pixels", "Check its position.")
    return total / count


def empirical_line(
    profile: SensorProfile, measured: Sequence[Doubles], known: Sequence[Doubles], subject: object
) -> SensorProfile:
    """Return `profile` followed by the least-squares line from measured to known values."""
    x, y = np.array(measured), np.array(known)
    dx, dy = x - x.mean(axis=0), y - y.mean(axis=0)
    rise = (dx * dy).sum(axis=0)
    if wrong := np.flatnonzero(rise <= 0).tolist():
        raise SwathError(
            subject,
            f"in {len(wrong)} of {len(rise)} output bands (first: band {wrong[0]}) the panels' "
            "signal does not rise with their value",
            "Use a dark and a bright panel, and check their positions and values.",
        )
    slope = rise / (dx * dx).sum(axis=0)
    offset = y.mean(axis=0) + slope * (profile.offset - x.mean(axis=0))
    weights = profile.weights * slope[:, None]
    return replace(profile, weights=weights.astype(np.float32), offset=offset.astype(np.float32))
