"""Ingest in NumPy: the native kernel's oracle, and the path of an install without a compiler."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.normalisation import Floats
from .plan import Counts, IngestPlan, as_float32, find_repairs


class NumpyIngest:
    """Works a line at a time, in place, in buffers that stay in cache."""

    name = "numpy"

    def __init__(self, plan: IngestPlan) -> None:
        self.plan = plan
        self._raw = np.empty((plan.raw_bands, plan.samples), np.float32)
        self._values = np.empty((plan.bands, plan.samples), np.float32)
        self._required = plan.required
        self._ignore = as_float32(plan.ignore_value or None)
        self._saturation = as_float32(plan.saturation)
        self._can_miss = plan.dtype.kind == "f" or bool(plan.ignore_value)
        if profile := plan.profile:
            self._unseen = np.flatnonzero(~profile.seen)
            self._repairs = find_repairs(profile)
            self._bad = self._repairs.band * plan.samples + self._repairs.sample
            self._sides = self._repairs.band[:, None] * plan.samples + self._repairs.sides

    def encode_as(self, plan: IngestPlan) -> None:
        """Go on with a plan that differs only in its encoding, its range and its fill."""
        self.plan = plan

    def __call__(
        self, raw: NDArray[Any], encoded: NDArray[Any], valid: NDArray[np.bool_]
    ) -> Counts:
        saturated = drifted = 0
        with np.errstate(invalid="ignore", over="ignore"):
            for line, pixels, good in zip(raw, encoded, valid, strict=True):
                values, peak = self._calibrate(line, good)
                outside = self._encode(values, pixels)
                saturated += int(np.count_nonzero(good & (peak >= self._saturation)))
                drifted += int(np.count_nonzero(good & outside))
        return Counts(valid.size - int(np.count_nonzero(valid)), saturated, drifted)

    def _calibrate(self, line: NDArray[Any], good: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """Return the line in the model's bands and units, and each pixel's highest raw value."""
        plan = self.plan
        profile = self.plan.profile
        values = self._raw
        np.copyto(values, line, casting="unsafe")
        flat = values.reshape(-1)
        if profile:
            flat[self._unseen] = 0
        good[:] = values.any(axis=0) if plan.ignore_value == 0 else True
        if plan.ignore_value:
            values[values == self._ignore] = np.nan
        peak = np.fmax.reduce(values, axis=0) if self._can_miss else values.max(axis=0)
        if profile:
            values -= profile.dark
            values *= profile.gain
            sides = flat[self._sides]
            if self._can_miss:
                sides = np.where(np.isfinite(sides), sides, sides[:, ::-1])
            share = self._repairs.first_share
            flat[self._bad] = sides[:, 0] * share + sides[:, 1] * (1 - share)
            values = np.matmul(profile.weights, values, out=self._values)
            values += profile.offset[:, None]
        if self._can_miss and (missing := ~np.isfinite(values)).any():
            good &= ~missing[self._required].any(axis=0)
            np.copyto(values, plan.fill[:, None], where=missing)
        return values, peak

    def _encode(self, values: Floats, pixels: NDArray[Any]) -> NDArray[np.bool_]:
        """Write the pixels, and return which have drifted."""
        plan, encoding = self.plan, self.plan.encoding
        np.clip(values, *encoding.clip, out=values)
        outside = values < plan.low[:, None]
        outside |= values > plan.high[:, None]
        values *= encoding.gain[:, None]
        values += encoding.offset[:, None]
        if encoding.dtype.kind != "f":
            limits = np.iinfo(encoding.dtype)
            np.clip(np.rint(values, out=values), limits.min, limits.max, out=values)
        pixels[:] = values.astype(encoding.dtype, copy=False).T
        return np.asarray(outside.any(axis=0))
