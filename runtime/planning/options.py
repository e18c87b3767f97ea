"""The options that decide a run's results."""

import math
from dataclasses import dataclass
from functools import cached_property

from ...formats.errors import SwathError
from ...formats.model.folder import MODES, PRECISIONS
from ...formats.paths import PathLike
from ...formats.sensor.profile import SensorProfile, open_profile
from ...formats.text.arguments import positive_int
from ..backends import AUTO, NAMES
from ..options import ANY_INPUT, OptionGroup, option


@dataclass(frozen=True, kw_only=True)
class InferenceGroup(OptionGroup):
    title = "inference"

    profile: SensorProfile | PathLike | None = option(
        None, "a sensor profile that swath calibrate wrote", "FILE", scope=ANY_INPUT
    )
    mode: str | None = option(
        None,
        "whether to run the network in tiles or continuously (default: the MODEL's own)",
        choices=MODES,
        scope=ANY_INPUT,
    )
    backend: str = option(
        AUTO,
        "backend that runs the network; auto is the fastest that passes its check",
        choices=NAMES,
        scope=ANY_INPUT,
    )
    precision: str | None = option(
        None,
        "precision of the arithmetic (default: the fastest that the MODEL holds)",
        choices=PRECISIONS,
        scope=ANY_INPUT,
    )
    strip: int | None = option(
        None,
        "lines per step in continuous mode, rounded up to what the strides allow",
        "LINES",
        parse=positive_int,
    )
    latency: int | None = option(
        None,
        "maximum lines that may arrive after a line before its result; sets the mode and the strip",
        "LINES",
        parse=positive_int,
    )
    overlap: int = option(
        0,
        "pixels over which tiles are blended, or by which a detector's windows overlap (default: "
        "none, or a fifth of a window)",
        "PIXELS",
        parse=int,
        scope=ANY_INPUT,
    )
    min_score: float | None = option(
        None,
        "minimum score, from 0 to 1, of a detector's objects (default: the MODEL's)",
        "SCORE",
        parse=float,
        scope=ANY_INPUT,
    )
    confidence: bool = option(False, "also write confidence.img: 1 to 255, higher is surer")
    min_confidence: float | None = option(
        None,
        "minimum confidence for a pixel to be classified; below 1, it is a share of 255",
        "1..255",
        parse=float,
    )
    threads: int | None = option(
        None,
        "threads for inference (default: one for each core)",
        "N",
        parse=positive_int,
        scope=ANY_INPUT,
    )

    @property
    def min_confidence_byte(self) -> int:
        """`min_confidence` as confidence.img holds it, or 0 if there is none."""
        value = self.min_confidence or 0
        if not 0 <= value <= 255:
            fix = "Give 1 to 255, as in confidence.img, or a share of that below 1."
            raise SwathError("--min-confidence", f"is {value:g}", fix)
        return math.ceil(value * 255 if value < 1 else value)

    @cached_property
    def sensor_profile(self) -> SensorProfile | None:
        """The `profile`, whose file is read on first use."""
        if self.profile is None or isinstance(self.profile, SensorProfile):
            return self.profile
        return open_profile(self.profile)
