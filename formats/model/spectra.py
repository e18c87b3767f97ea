"""What a model knows of its spectra: spectra.json in a MODEL, and an entry of a checkpoint.

docs/light.md says how it is made and used.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import check_version, parsing
from ..text.values import Values
from .folder import SPECTRA, Model

FORMAT_VERSION = 1
MAX_GROUPS = 64
HARMFUL_SHARE = 0.08
"""A change that alters this share of a model's answer counts as harmful."""


@dataclass(frozen=True)
class Tolerance:
    """The changes that alter `HARMFUL_SHARE` of a model's answer, each as the amount down and up.

    Attributes:
        gain: The natural logarithm of the factor on all bands.
        tilt: The share gained at the longest wavelength and lost at the shortest.
        curve: The root mean square of a gain that bends over the spectrum.
        shift: Of every band, in nanometres, or in bands if the wavelengths are not known.
        shadow: Not an amount, but the share of the answer that changes within a cast shadow.
    """

    gain: tuple[float, float]
    tilt: tuple[float, float]
    curve: tuple[float, float]
    shift: tuple[float, float]
    shadow: float


@dataclass(frozen=True, eq=False)
class KnownSpectra:
    """Clusters of spectra that share one covariance, in the units of the model's input.

    Neighbouring bands are averaged into at most `MAX_GROUPS` groups.
    """

    groups: NDArray[np.intp]
    """Each band's group; -1 if it was bad or constant, so that the model has no use for it."""
    centres: Values
    """`[clusters, groups]`."""
    scatter: Values
    """The lower Cholesky factor of the covariance within a cluster."""
    dark: float
    """The value of a pixel that gets no light."""
    darkest: float
    """The level of the darkest band, which the dark level cannot exceed."""
    edge: float
    """The squared distance from the nearest cluster that one pixel in a hundred exceeds."""
    value_range: tuple[tuple[float, ...], tuple[float, ...]]
    """Each band's lowest and highest value."""
    tolerance: Tolerance | None = None

    @property
    def unused_bands(self) -> set[int]:
        return set(np.flatnonzero(self.groups < 0).tolist())

    def averaging(self) -> Values:
        """Return the matrix `[groups, bands]` that averages a spectrum's bands."""
        member = self.groups == np.arange(len(self.scatter))[:, None]
        return np.asarray(member / member.sum(axis=1, keepdims=True))

    def without(self, bands: tuple[int, ...]) -> KnownSpectra:
        """Leave out every group that holds one of these bands."""
        kept = np.setdiff1d(np.arange(len(self.scatter)), self.groups[list(bands)])
        if len(kept) == len(self.scatter):
            return self
        rows = self.scatter[kept]
        return replace(
            self,
            groups=np.where(np.isin(self.groups, kept), np.searchsorted(kept, self.groups), -1),
            centres=self.centres[:, kept],
            scatter=np.asarray(np.linalg.cholesky(rows @ rows.T), np.float64),
            edge=self.edge * len(kept) / len(self.scatter),
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "groups": self.groups.tolist(),
            "centres": [_rounded(centre) for centre in self.centres],
            "scatter": [_rounded(row[: k + 1]) for k, row in enumerate(self.scatter)],
            "dark": self.dark,
            "darkest": self.darkest,
            "edge": self.edge,
            "range": self.value_range,
            "tolerance": self.tolerance and asdict(self.tolerance),
        }

    @staticmethod
    def from_json(data: dict[str, Any], bands: int, subject: object) -> KnownSpectra:
        """Read a stored description. Raises one of `DAMAGE` if it is not one of `bands` bands."""
        check_version(subject, data["format_version"], FORMAT_VERSION)
        count = len(data["scatter"])
        if not 0 < count <= MAX_GROUPS:
            raise ValueError(f"its spectra have {count} groups of bands")
        scatter = np.zeros((count, count))
        scatter[np.tril_indices(count)] = np.concatenate(data["scatter"])
        low, high = (tuple(map(float, values)) for values in data["range"])
        spectra = KnownSpectra(
            groups=np.array(data["groups"], np.intp),
            centres=np.array(data["centres"], float).reshape(len(data["centres"]), count),
            scatter=scatter,
            dark=float(data["dark"]),
            darkest=float(data["darkest"]),
            edge=float(data["edge"]),
            value_range=(low, high),
            tolerance=_tolerance(**data["tolerance"]) if data["tolerance"] else None,
        )
        _check(spectra, bands)
        return spectra


def _rounded(values: Values) -> list[float]:
    return [float(f"{value:.7g}") for value in values]


def _tolerance(shadow: float, **amounts: list[float]) -> Tolerance:
    pairs = {name: (float(down), float(up)) for name, (down, up) in amounts.items()}
    if not all(amount > 0 for pair in pairs.values() for amount in pair):
        raise ValueError("a tolerance is not above 0")
    return Tolerance(shadow=float(shadow), **pairs)


def _check(spectra: KnownSpectra, bands: int) -> None:
    if {len(spectra.groups), *map(len, spectra.value_range)} != {bands}:
        raise ValueError(f"its spectra do not have {bands} bands")
    if set(spectra.groups.tolist()) - {-1} != set(range(len(spectra.scatter))):
        raise ValueError("its spectra's groups do not fit their covariance")
    numbers = [spectra.dark, spectra.darkest, spectra.edge]
    arrays = spectra.centres, spectra.scatter, spectra.value_range, numbers
    is_positive = min(spectra.edge, len(spectra.centres), np.diag(spectra.scatter).min()) > 0
    if not (is_positive and all(np.isfinite(each).all() for each in arrays)):
        raise ValueError("its spectra hold numbers that cannot be")


def write_spectra(model: Model, spectra: KnownSpectra) -> None:
    text = json.dumps(spectra.to_json(), separators=(",", ":"))
    (model.folder / SPECTRA).write_text(text + "\n", encoding="utf-8")


def read_spectra(model: Model) -> KnownSpectra | None:
    """Read a MODEL's description of its spectra; None if it has none."""
    if SPECTRA not in model.checksums:
        return None
    path = model.folder / SPECTRA
    with parsing(path, "Make the MODEL anew with swath export."):
        return KnownSpectra.from_json(json.loads(path.read_bytes()), model.bands, path)
