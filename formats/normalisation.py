"""How band values become the numbers a network was trained on."""

from __future__ import annotations

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import SwathError, first_line
from .paths import PathLike

log = logging.getLogger(__name__)

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Normalisation:
    """Either clip to 0..`scale` and divide by it, or `(value - mean) / std` per band.

    Values are in the cube's own units. Raises ValueError unless exactly one kind is given, with a
    scale or deviations above 0.
    """

    scale: float | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.scale is not None:
            if self.mean is not None or self.std is not None:
                raise ValueError("give a scale or a mean and deviation, not both")
            if not 0 < self.scale < math.inf:
                raise ValueError(f"the scale must be a positive number, not {self.scale}")
        elif self.mean is None or self.std is None or len(self.mean) != len(self.std):
            raise ValueError("give a scale, or one mean and one deviation for each band")
        elif not np.isfinite([self.mean, self.std]).all() or min(self.std) <= 0:
            raise ValueError("means must be finite and deviations positive")

    @property
    def clip(self) -> tuple[float, float]:
        """The lowest and highest value that is kept."""
        return (-math.inf, math.inf) if self.scale is None else (0.0, self.scale)

    def affine(self, bands: int) -> tuple[Floats, Floats]:
        """Return gain and offset, each float32 `[bands]`, applied after the clip."""
        if self.scale is not None:
            return np.full(bands, 1 / self.scale, np.float32), np.zeros(bands, np.float32)
        mean, std = np.array(self.mean), np.array(self.std)
        return (1 / std).astype(np.float32), (-mean / std).astype(np.float32)

    def apply(self, values: NDArray[Any]) -> Floats:
        """Normalise `values`, whose last axis is the bands, to float32."""
        gain, offset = self.affine(values.shape[-1])
        result: Floats = np.clip(values.astype(np.float32), *self.clip) * gain + offset
        return result

    def to_json(self) -> dict[str, Any]:
        if self.scale is not None:
            return {"scale": self.scale}
        return {"mean": list(self.mean or ()), "std": list(self.std or ())}

    @staticmethod
    def from_json(data: dict[str, Any]) -> Normalisation:
        if "scale" in data:
            return Normalisation(scale=float(data["scale"]))
        return Normalisation(
            mean=tuple(map(float, data["mean"])), std=tuple(map(float, data["std"]))
        )


def unchanged(bands: int) -> Normalisation:
    """Return the normalisation of a network that takes the values as they are."""
    return Normalisation(mean=(0.0,) * bands, std=(1.0,) * bands)


def apply_exactly(normalisation: Normalisation, values: NDArray[Any]) -> Floats:
    """Normalise as a training script does: in float64, and rounded once."""
    clipped = np.clip(values.astype(np.float64), *normalisation.clip)
    centred = clipped - np.array(normalisation.mean or 0)
    deviation = np.array(normalisation.std or normalisation.scale)
    return np.asarray(centred / deviation, np.float32)


def read_mean_and_std(path: Path, bands: int | None = None) -> Normalisation:
    """Read a JSON file of the form `{"mean": [...], "std": [...]}`."""
    count = bands or "as many"
    fix = f'Write it as {{"mean": [...], "std": [...]}}, with {count} numbers in each list.'
    try:
        data = json.loads(path.read_bytes())
        result = Normalisation.from_json({"mean": data["mean"], "std": data["std"]})
    except KeyError as error:
        raise SwathError(path, f"lacks {error}", fix) from error
    except (ValueError, TypeError, RecursionError) as error:
        raise SwathError(path, f"cannot be read: {first_line(error)}", fix) from error
    if bands and len(result.mean or ()) != bands:
        raise SwathError(path, f"describes {len(result.mean or ())} bands", fix)
    return result


def choose_normalisation(
    source: object,
    own: Normalisation | None,
    bands: int,
    scale: float | None,
    mean_std: PathLike | None,
    none: bool | None = None,
) -> Normalisation:
    """Return that of `--scale` or `--mean-std`, or else the network's own. It is never guessed.

    `none` is `--no-normalisation`, for a command that has it.
    """
    fix = "Give --scale N (clip to 0..N and divide by N; AeroRIT uses 16384) or --mean-std FILE."
    if none is not None:
        fix += " If it takes the values as they are, give --no-normalisation."
    if none and (scale is not None or mean_std):
        raise SwathError("--no-normalisation", "cannot go with --scale or --mean-std", "Give one.")
    if scale is not None and (mean_std is not None or not 0 < scale < np.inf):
        raise SwathError("--scale", "must be above 0, and cannot go with --mean-std", fix)
    given = read_mean_and_std(Path(mean_std), bands) if mean_std else None
    given = Normalisation(scale=float(scale)) if scale else given
    given = unchanged(bands) if none else given
    if given and own not in (None, given):
        log.warning("%s: using the normalisation you gave in place of its own", source)
    if normalisation := given or own:
        return normalisation
    raise SwathError(source, "does not say how its input was normalised", fix)
