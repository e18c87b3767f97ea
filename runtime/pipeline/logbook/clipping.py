"""Warns when a model's scale flattens the data, which gives a map that means nothing."""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.model.encoding import Encoding

log = logging.getLogger(__name__)

_EVERY = 32  # lines; one in so many is enough to see it, and costs ingest nothing
_PIXELS = 128  # of such a line, or up to twice as many
_MAX_CLIPPED_SHARE = 0.5


class ClipWatch:
    def __init__(self, encoding: Encoding) -> None:
        self._clip = encoding.clip
        self._warned = False
        self._due = 0 if math.isfinite(encoding.clip[1]) else math.inf
        ends = np.nan_to_num(np.array(encoding.clip), posinf=0, neginf=0)
        self._ends = encoding.apply(ends[:, None].repeat(len(encoding.gain), 1))

    def check(self, number: int, line: NDArray[Any], valid: NDArray[np.bool_]) -> None:
        """Check one encoded line `[samples, bands]` if a check is due, and warn at most once."""
        if number < self._due or self._warned or not valid.any():
            return
        places = np.flatnonzero(valid)
        self._due = number + _EVERY
        values = line[places[:: max(len(places) // _PIXELS, 1)]]
        share = float(np.mean((values <= self._ends[0]) | (values >= self._ends[1])))
        if share > _MAX_CLIPPED_SHARE:
            self._warned = True
            log.warning(
                "at line %d, %.0f %% of the values are clipped at the ends of the model's range, "
                "%g to %g; check the units, or export with another --scale or --no-normalisation",
                number,
                100 * share,
                *self._clip,
            )
