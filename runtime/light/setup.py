"""What a run will do about the light, worked out before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...formats.errors import SwathError
from ...formats.model.folder import Model
from ...formats.model.spectra import KnownSpectra
from ...formats.run.recording import recorded_times
from ...formats.text.values import Values
from ..options import flag
from ..planning.camera import Camera
from ..planning.plan import Plan
from .changes import BandAxis
from .downwelling import Downwelling, GrowingDownwelling
from .estimator import MIN_GROUPS, Estimator
from .options import LightGroup


@dataclass(frozen=True, eq=False)
class LightSetup:
    spectra: KnownSpectra
    """Without the bands that the camera marks as bad."""
    estimator: Estimator | None
    """None if there are too few bands to tell light from ground."""
    stated_shift: float
    """How far the camera's wavelengths are from the model's, in nanometres."""
    matches: bool
    downwelling: Downwelling | None


def set_up_light(plan: Plan, options: LightGroup, data: Path | None) -> LightSetup | None:
    """Return None for a MODEL that does not know its spectra. `data` is a finished source's file.

    Raises SwathError if the `options` ask for what this MODEL or this camera cannot give.
    """
    model, camera, spectra = plan.model, plan.camera, plan.spectra
    asked = [flag(name) for name, value in options.values(LightGroup).items() if value]
    bad_bands = () if plan.profile else camera.bad_bands
    if spectra and set(range(model.bands)) - spectra.unused_bands <= set(bad_bands):
        spectra = None
    if spectra is None:
        if asked:
            cause = f"does not know its spectra, which {asked[0]} needs"
            raise SwathError(model.folder, cause, "Export it again with --calib CUBE.")
        return None
    if options.max_novelty and model.detector:
        raise SwathError("--max-novelty", "is not for a detector", "Use --novelty or --min-score.")
    spectra = spectra.without(bad_bands)
    axis = BandAxis(model.bands, model.wavelengths_nm)
    estimator = Estimator(spectra, axis) if len(spectra.scatter) >= MIN_GROUPS else None
    if options.match_light and not (estimator or options.downwelling):
        cause = f"has fewer than {MIN_GROUPS} usable bands, too few to tell light from ground"
        raise SwathError(model.folder, cause, "Leave out --match-light, or give --downwelling.")
    own = plan.profile.output_nm if plan.profile else camera.wavelengths_nm
    downwelling = None
    if options.downwelling:
        downwelling = _open_log(Path(options.downwelling), model, camera, own, data)
    shift = _stated_shift(own, model.wavelengths_nm, spectra)
    return LightSetup(spectra, estimator, shift, options.matches, downwelling)


def _open_log(
    path: Path,
    model: Model,
    camera: Camera,
    wavelengths: Sequence[float] | Values | None,
    data: Path | None,
) -> Downwelling:
    named = model.wavelengths_nm or (None if wavelengths is None else list(wavelengths))
    first = camera.region.lines[0] if camera.region else 0
    if data is None and camera.paced:
        return GrowingDownwelling(path, model.bands, named, None, first)
    return Downwelling(path, model.bands, named, recorded_times(data, camera.region), first)


def _stated_shift(
    own: Sequence[float] | Values | None, known: Sequence[float] | None, spectra: KnownSpectra
) -> float:
    if own is None or known is None:
        return 0.0
    apart = np.subtract(own, known)[spectra.groups >= 0]
    return float(np.copysign(np.sqrt(np.mean(apart**2)), apart.mean()))
