"""Records what an export took for granted and what it compared with, for the report."""

import logging
from pathlib import Path

from ...formats.errors import SwathError
from ...formats.model.report import SourceComparison
from ...formats.normalisation import Floats, Normalisation, unchanged
from ...runtime.planning.checks.answers import patches, value_range
from ..graph.foreign.plain import Plain
from ..int8.calibration import quantisable_layers
from ..steps.build import Build
from .importing import Imported

log = logging.getLogger(__name__)


def attainable_precision(build: Build, imported: Imported, precision: str, source: Path) -> str:
    """Return `precision`, or "fp32" with a note for a network that has nothing to quantise."""
    reason = imported.plain.float_only if imported.plain else None
    if reason and precision == "fp16":
        raise SwathError(source, f"must stay in FP32: {reason}", "Leave out --precision.")
    if precision != "int8" or (quantisable_layers(build.network) and not reason):
        return precision
    reason = reason or "it has no convolution over the image"
    log.warning("%s: there is nothing to quantise, so it stays in FP32: %s", source, reason)
    build.note(not_quantised=reason)
    return "fp32"


def note_assumptions(build: Build, imported: Imported, tile_given: bool, source: Path) -> None:
    """Note the assumed tile and normalisation. Plan streaming first: it shows if tiles matter."""
    model, plain = build.model, imported.plain
    tile = f"{model.tile}, as given"
    if plain and plain.patch:
        tile = f"{model.tile}, for tile mode only"
    elif not tile_given and (imported.own_tile or (plain and _has_own_tile(plain))):
        tile = f"{model.tile}, the file's own"
    elif not tile_given and model.continuous and not model.continuous.gate_window:
        tile = f"{model.tile}, which does not change the answer in continuous mode"
    elif not tile_given:
        tile = f"{model.tile}, a GUESS that changes the answer (--tile)"
        log.warning(
            "%s: its answer depends on the size of its input, and it does not say what square it "
            "was trained on. Assuming %d pixels; give the right size with --tile",
            source,
            model.tile,
        )
    own = ", the file's own" if model.normalisation == imported.normalisation else ", as given"
    assumed = {"tile": tile, "normalisation": _in_words(model.normalisation) + own}
    build.note(assumed=assumed | (plain.assumed if plain else {}))


def _has_own_tile(plain: Plain) -> bool:
    lines, samples = plain.input.size("h"), plain.input.size("w")
    return bool(lines) and (plain.in_pieces or samples in (lines, None))


def _in_words(normalisation: Normalisation) -> str:
    if scale := normalisation.scale:
        return f"clip to 0..{scale:g} and divide by {scale:g}"
    is_none = normalisation == unchanged(len(normalisation.mean or ()))
    return "none" if is_none else "each band's mean and deviation"


def compare_with_source(build: Build, imported: Imported, tile: Floats | None) -> None:
    """Note the agreement with the user's file on a stored `tile`, `[1, lines, samples, bands]`."""
    model = build.model
    record = SourceComparison(imported.reference)
    if file := imported.file:
        stored = (
            patches(model.tile, model.tile, *value_range(model))[None] if tile is None else tile
        )
        record = SourceComparison(
            imported.reference,
            agreement=file.agreement(imported.network, stored, model.normalisation),
            data="made-up spectra" if tile is None else "a held-out tile",
        )
        if file.plain.form:
            build.note(form=file.plain.form)
    build.note(compared=record)
