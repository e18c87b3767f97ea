"""Puts a MODEL's export report into words."""

import math
from collections.abc import Iterator

from ...formats.model.detector import Rules
from ...formats.model.folder import PRECISIONS, Model
from ...formats.model.report import ExportReport, PrecisionReport
from ...formats.model.spectra import HARMFUL_SHARE, read_spectra
from ...runtime.light.changes import BandAxis
from ...runtime.planning.mode_speed import slow_default


def summary(model: Model) -> Iterator[str]:
    report = model.report
    held = {graph.precision for graph in model.graphs}
    yield (
        f"{model.folder}: {model.architecture}, {model.bands} bands, {len(model.classes)} classes, "
        f"tile {model.tile}, {' + '.join(p for p in PRECISIONS if p in held)}"
    )
    yield from (
        _detector_origin(report, model.detector.rules)
        if model.detector
        else _network_origin(report)
    )
    if int8 := report.int8:
        if model.detector:
            shares = _shares(int8.agreement, 1)
            yield f"INT8 agreement with FP32 on {int8.objects} held-out objects: {shares}"
        else:
            yield from _pixel_agreement(int8)
        yield _weakest_classes(int8)
        if in_float := int8.float_layers or int8.float_parts:
            yield f"Kept in float to reach {int8.budget:.1%}: {', '.join(in_float)}"
    for precision, result in report.tensorrt.items():
        if result.agreement is not None:
            shares = f"{result.agreement:.1%}" if model.detector else _shares(result.agreement, 2)
            data = " on noise" if result.data == "noise" else ""
            yield f"TensorRT {precision.upper()} graphs, run on the CPU{data}, agree: {shares}"
            if precision == "int8":
                yield _weakest_classes(result)
    if report.calibration and (absent := report.calibration.absent_classes):
        yield f"Never seen, so not checked in INT8: {', '.join(absent)}"
    if report.not_native:
        yield f"The native backend will not run this model: {report.not_native}"
    yield _light(model)
    yield from _continuous(model)
    yield f"Default mode: {model.default_mode}"
    if flown := report.flown:
        share = f"{flown.agreement:.2%} of the pixels of {flown.data}"
        yield f"  flown so, it gives the class of {flown.reference} on {share}"
    if note := slow_default(model):
        yield f"  {note}"


def _pixel_agreement(int8: PrecisionReport) -> Iterator[str]:
    tiles = f"{int8.held_out_tiles} held-out tile(s)"
    where = f"a flight over {int8.flown_pixels:,} pixels of --calib" if int8.flown_pixels else tiles
    yield f"INT8 agreement with FP32 on {where}:"
    yield from (f"  {mode}: {_shares(each, 2)}" for mode, each in int8.agreement.items())
    if held_out := int8.held_out_agreement:
        least = min(min(each.values()) for each in held_out.values())
        yield f"  on {tiles}: at least {least:.2%}"


def _light(model: Model) -> str:
    if (spectra := read_spectra(model)) is None:
        return "Light: a run cannot tell other light or strange ground; --calib lets it"
    if (bears := spectra.tolerance) is None:
        return "Light: its spectra are known; --calib also measures the other light that it bears"
    unit = BandAxis(model.bands, model.wavelengths_nm).unit
    down, up = math.exp(-bears.gain[0]), math.exp(bears.gain[1])
    return (
        f"Light: under {HARMFUL_SHARE:.0%} of its answer changes with a gain of "
        f"{down:.3f} to {up:.3f}, "
        f"a tilt of {min(bears.tilt):.1%} or a wavelength shift of {min(bears.shift):.3g} {unit}; "
        f"a cast shadow changes {bears.shadow:.0%}"
    )


def _shares(by_name: dict[str, float], decimals: int) -> str:
    return ", ".join(f"{name} {share:.{decimals}%}" for name, share in by_name.items())


def _weakest_classes(result: PrecisionReport) -> str:
    """Name the three classes that INT8 preserves worst. The manifest lists them all."""
    weakest = sorted(result.classes or (), key=lambda each: each["kept"])[:3]
    return "  least kept: " + ", ".join(
        f"{each['class']} {each['kept']:.1%} of "
        + (f"{each['pixels']} pixels" if "pixels" in each else f"{each['objects']} objects")
        for each in weakest
    )


def _detector_origin(report: ExportReport, rules: Rules) -> Iterator[str]:
    if (trial := report.pytorch) is None:
        kind = "rotated boxes" if rules.rotated else "filled boxes"
        kind = "masks" if rules.prototype_stride else kind
        yield f"FP32 is the ONNX file's own graph; its objects are {kind}"
    elif trial.objects:
        error = f"{trial.box_error:.1e} of a pixel"
        yield f"FP32 finds PyTorch's {trial.objects} trial objects to within {error}"
    else:
        yield "Neither PyTorch nor FP32 finds anything in the trial image; --calib gives a real one"
    if report.folded_gates:
        yield "Each stage of the backbone is multiplied by 0.25, in place of untrained gates"


def _network_origin(report: ExportReport) -> Iterator[str]:
    yield "Assumed:"
    yield from (f"  {name}: {value}" for name, value in report.assumed.items())
    if report.form:
        yield report.form
    if (compared := report.compared) and compared.agreement is not None:
        share = f"{compared.agreement:.2%} of the pixels of {compared.data}"
        yield f"FP32 gives the same class as {compared.reference} on {share}"
    elif compared:
        error = f"{report.pytorch_logit_error:.1e} of the logits' range"
        yield f"FP32 matches PyTorch, running {compared.reference} on noise, to {error}"
    if report.not_quantised:
        what = (
            "No form passed" if report.not_quantised.startswith("INT8") else "Nothing to quantise"
        )
        yield f"{what}, so it stays in FP32: {report.not_quantised}"
    for name, reason in report.unfit_backends.items():
        yield f"Backend {name} will not run this model: it {reason}"


def _continuous(model: Model) -> Iterator[str]:
    if (found := model.report.continuous) is None:
        yield f"No continuous mode: {model.report.not_streamable}"
        return
    share, moved = found.agreement_with_tiles, found.agreement_of_moved_tiles
    if not model.detector:
        yield f"Continuous mode looks {found.lookahead_lines} lines ahead"
        if share is not None:
            baseline = f"tiles on a moved grid agree on {moved:.2%}"
            yield f"  it agrees with tiles on {share:.2%}; {baseline}"
        elif model.default_mode == "tiles":
            yield "  its windows were not measured against tiles; --calib does that"
        return
    yield f"Continuous mode looks {found.lookahead_lines} lines further ahead than windows"
    if share is not None:
        baseline = "" if moved is None else f"; windows on a moved grid agree on {moved:.1%}"
        yield f"  it agrees with windows on {share:.1%} of {found.objects} objects{baseline}"
    elif not model.report.not_native:
        yield "  it can be the default only in INT8, which needs --calib"
