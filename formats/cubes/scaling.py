"""The gain and offset that a file declares between its stored numbers and what they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Scaling:
    """For each band, value = stored * gain + offset."""

    gain: tuple[float, ...]
    offset: tuple[float, ...]

    def __str__(self) -> str:
        def span(values: tuple[float, ...]) -> str:
            low = min(values)
            high = max(values)
            return f"{low:g}" if low == high else f"{low:g} to {high:g}"

        parts = [f"a scale of {span(self.gain)}"] if set(self.gain) != {1} else []
        parts += [f"an offset of {span(self.offset)}"] if any(self.offset) else []
        return " and ".join(parts)


def scaling_of(
    bands: int, gain: Sequence[float] = (), offset: Sequence[float] = (), divisor: float = 1
) -> Scaling | None:
    """Return a scaling, or None if it changes nothing. A list has 0, 1 or `bands` numbers.

    `divisor` applies last. Raises ValueError for lists that cannot be a scaling.
    """
    for values in (gain, offset):
        if len(values) not in (0, 1, bands):
            raise ValueError(f"it lists {len(values)} numbers for {bands} bands")
    if not (np.isfinite([*gain, *offset, divisor]).all() and divisor):
        raise ValueError("its numbers do not give finite values")
    gains, offsets = (np.broadcast_to(each, bands) / divisor for each in (gain or 1, offset or 0))
    # Some software writes gains of 0 to say that there are none.
    gains = gains if gains.any() else np.full(bands, 1 / divisor)
    if (gains == 1).all() and not offsets.any():
        return None
    return Scaling(tuple(gains.tolist()), tuple(offsets.tolist()))
