"""Takes a change of light out of the lines within ingest, where it costs next to nothing."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.ingest.native import NativeIngest
from ...cpp_ext.ingest.plan import Counts
from ...cpp_ext.ingest.reference import NumpyIngest
from ...formats.model.encoding import Encoding
from ...formats.run.light import Light


class CorrectingIngest:
    """An ingest whose `plan` describes its output, and whose input may be in another light."""

    def __init__(self, ingest: NativeIngest | NumpyIngest, dark: float) -> None:
        self._ingest, self._dark = ingest, dark
        self.name, self.plan = ingest.name, ingest.plan
        self._clips = False
        self._limits = _encoded_limits(self.plan.encoding, self.plan.samples)

    def take_out(self, light: Light) -> None:
        """Fold the correction into the encoding. The model's clip must then come after it."""
        plan = self.plan
        self._clips = not light.is_unchanged
        if self._clips:
            gain, offset = light.gain, light.offset + self._dark * (1 - light.gain)
            encoding = Encoding(
                plan.encoding.dtype,
                (-np.inf, np.inf),
                (plan.encoding.gain / gain).astype(np.float32),
                (plan.encoding.offset - plan.encoding.gain * offset / gain).astype(np.float32),
            )
            # What the clip would have brought into the calibrated range has not drifted.
            lowest, highest = plan.encoding.clip
            low = np.where(plan.low <= lowest, -np.inf, plan.low)
            high = np.where(plan.high >= highest, np.inf, plan.high)
            low, high, fill = (
                (v * gain + offset).astype(np.float32) for v in (low, high, plan.fill)
            )
            plan = replace(plan, encoding=encoding, low=low, high=high, fill=fill)
        self._ingest.encode_as(plan)

    def __call__(
        self, raw: NDArray[Any], encoded: NDArray[Any], valid: NDArray[np.bool_]
    ) -> Counts:
        counts = self._ingest(raw, encoded, valid)
        for limit, line in self._limits if self._clips else ():
            limit(encoded, line, out=encoded)
        return counts


def _encoded_limits(encoding: Encoding, samples: int) -> list[tuple[np.ufunc, NDArray[Any]]]:
    """List the ends of the clip that the encoded type does not keep to by itself, as lines."""
    unclipped = replace(encoding, clip=(-np.inf, np.inf))
    limits: list[tuple[np.ufunc, NDArray[Any]]] = []
    for limit, end, beyond in zip(
        (np.maximum, np.minimum), encoding.clip, unclipped.clip, strict=True
    ):
        value, widest = (unclipped.apply(np.full(len(encoding.gain), v)) for v in (end, beyond))
        if not np.array_equal(value, widest):
            limits.append((limit, np.tile(value, (samples, 1))))
    return limits
