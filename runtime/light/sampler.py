"""Keeps a few pixels of the latest lines, in the model's units and neither clipped nor rounded."""

from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...cpp_ext.ingest.native import open_ingest
from ...cpp_ext.ingest.plan import IngestPlan
from ...formats.model.encoding import unchanged_encoding
from ...formats.text.values import Values

SAMPLES = 32  # of a line


class _Sampled(NamedTuple):
    number: int
    raw: NDArray[Any]
    gain: Values | None


class Sampler:
    """Which pixels are taken depends only on the lines' numbers, so a rerun takes the same."""

    def __init__(self, plan: IngestPlan, dark: float, every: int, window: int) -> None:
        """Take one line in `every`, and keep those of the last `window` lines."""
        self._dark, self._every = dark, every
        self._columns = _good_columns(plan)
        self._places = (self._columns + 0.5) / plan.samples
        profile = plan.profile
        if profile:
            across = np.s_[:, self._columns]
            profile = replace(profile, dark=profile.dark[across], gain=profile.gain[across])
        unchanged = unchanged_encoding(plan.bands)
        narrow = replace(plan, samples=len(self._columns), encoding=unchanged, profile=profile)
        self._ingest = open_ingest(narrow)
        self._watched = profile.used_bands if profile else np.flatnonzero(plan.required)
        self._lines: deque[_Sampled] = deque(maxlen=window // every + 1)

    def add(self, first: int, lines: NDArray[Any], gain: Values | None = None) -> None:
        """Take from raw lines that it has not seen yet. `gain` is light that is known already."""
        start = max(first, self._lines[-1].number + 1) if self._lines else first
        for number in range(start + -start % self._every, first + len(lines), self._every):
            self._lines.append(_Sampled(number, lines[number - first][:, self._columns], gain))

    def pixels(self, lines: range, most: int = 16) -> tuple[Values, Values]:
        """Return the spectra in at `most` so many of `lines`, and their places across the swath.

        The spectra are `[n, bands]`, less any known gain. A place runs from 0 to under 1.
        """
        chosen = [each for each in self._lines if each.number in lines]
        chosen = chosen[:: -(-len(chosen) // most) or 1]
        plan = self._ingest.plan
        if not chosen:
            return np.zeros((0, plan.bands)), np.zeros(0)
        raw = np.stack([each.raw for each in chosen])
        encoded = np.empty((len(raw), plan.samples, plan.bands), np.float32)
        valid = np.empty(encoded.shape[:2], bool)
        self._ingest(raw, encoded, valid)
        low, high = raw[:, self._watched].min(axis=1), raw[:, self._watched].max(axis=1)
        valid &= (low != high) & ~(high >= (plan.saturation or np.inf))
        values = encoded.astype(float)
        for line, each in zip(values, chosen, strict=True):
            if each.gain is not None:
                line[:] = (line - self._dark) / each.gain + self._dark
        return values[valid], np.broadcast_to(self._places, valid.shape)[valid]


def _good_columns(plan: IngestPlan) -> NDArray[np.intp]:
    """Choose samples across the swath, each the one with fewest bad pixels in its part."""
    parts = np.array_split(np.arange(plan.samples), min(SAMPLES, plan.samples))
    if not plan.profile:
        return np.array([part[len(part) // 2] for part in parts])
    good = plan.profile.gain[plan.profile.used_bands] != 0
    counts = good.sum(axis=0)
    columns = np.array([part[counts[part].argmax()] for part in parts])
    # A band needs one good pixel to be repaired from.
    return np.union1d(columns, good[~good[:, columns].any(axis=1)].argmax(axis=1))
