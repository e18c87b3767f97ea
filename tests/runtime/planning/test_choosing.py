"""Which graph, mode and strip a run gets, and what is refused, for MODELs that hold no weights."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.formats.cubes.region import Region
from swath.formats.errors import SwathError
from swath.formats.model.folder import Continuous, GateWindow, Graph, Model
from swath.formats.normalisation import Normalisation
from swath.formats.sensor.profile import SensorProfile
from swath.runtime import backends
from swath.runtime.backends import native
from swath.runtime.backends.catalogue import NATIVE, ONNXRUNTIME, OPENVINO, Backend
from swath.runtime.planning import mode_speed
from swath.runtime.planning.camera import Camera, check_fit, profile_for
from swath.runtime.planning.choices import choices_for, is_worth_taking
from swath.runtime.planning.flight_shape import FlightShape, check_shape
from swath.runtime.planning.options import InferenceGroup
from swath.runtime.planning.plan import first_installed, plan_for_width

TILES, STREAM = (Graph(f"{mode}.onnx", mode, "fp32", "any") for mode in ("tiles", "continuous"))
GRAPHS = TILES, STREAM, replace(STREAM, precision="int8", family=native.FAMILIES[0])
NM = (500.0, 600.0, 700.0)
MODEL = Model(Path("m"), "net", 3, NM, Normalisation(scale=9), ("a", "b"), 32, GRAPHS, "continuous")
MODEL = replace(MODEL, continuous=Continuous(20, 4, 20), macs_per_pixel=50_000)
DETECTOR = replace(MODEL, detector=SimpleNamespace(rules=SimpleNamespace(resize=None)))
RESIZING = replace(MODEL, detector=SimpleNamespace(rules=SimpleNamespace(resize=(800, 1333))))
WINDOWED = replace(DETECTOR, default_mode="tiles")


def chosen(model, any_width=False, **options):
    found = choices_for(model, InferenceGroup(**options), any_width)
    return {each.backend: each.graph.mode for each in found}


@pytest.mark.parametrize(
    ("model", "options", "streaming"),
    [
        (MODEL, {}, "native tensorrt openvino onnxruntime"),
        (MODEL, {"any_width": True}, "native openvino onnxruntime"),
        (MODEL, {"overlap": 4}, ""),
        (replace(MODEL, default_mode="tiles"), {}, ""),
        (replace(MODEL, default_mode="tiles"), {"strip": 8, "backend": "openvino"}, "openvino"),
        (replace(MODEL, parity={"keeps_to_tiles": "it pools"}), {"mode": "continuous"}, ""),
        (DETECTOR, {}, "native tensorrt"),
        (DETECTOR, {"latency": 99}, ""),
        (DETECTOR, {"any_width": True}, "native"),
        (DETECTOR, {"backend": "openvino"}, ""),
        (RESIZING, {}, "native tensorrt"),
        (RESIZING, {"any_width": True}, ""),
        (RESIZING, {"any_width": True, "backend": "native"}, "native"),
        (WINDOWED, {}, ""),
        (WINDOWED, {"backend": "native"}, "native"),
        (WINDOWED, {"backend": "tensorrt"}, ""),
    ],
)
def test_the_backends_that_stream_follow_from_the_model_and_the_options(model, options, streaming):
    modes = chosen(model, **options)
    assert [name for name in modes if modes[name] == "continuous"] == streaming.split()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"graphs": (TILES,)}, {"mode": "continuous"}, "no continuous graph: it was exported with"),
        (
            {"graphs": (TILES,), "parity": {"not_streamable": "it pools"}},
            {"strip": 8},
            "no continuous graph: it pools",
        ),
        ({}, {"backend": "tensorrt", "mode": "continuous", "any_width": True}, "one width only"),
        ({}, {"backend": "tensorrt", "precision": "int8", "mode": "continuous"}, "holds no int8"),
        (
            {"parity": {"not_native": "it has a GELU"}},
            {"backend": "openvino", "precision": "int8", "mode": "continuous", "any_width": True},
            r"holds no int8 graph that backend openvino can run here\..* continuous it holds fp32:",
        ),
        (
            {"parity": {"not_native": "it has a GELU"}},
            {"backend": "native", "mode": "tiles"},
            r"holds no tiles graph .* here \(it has a GELU\).* it holds none",
        ),
        ({}, {"backend": "native", "mode": "tiles"}, r"can run here\."),
        (
            {"parity": {"unfit_backends": {"openvino": "crashes"}}},
            {"backend": "openvino"},
            "does not run on backend openvino, which crashes",
        ),
        (
            {"detector": DETECTOR.detector},
            {"backend": "onnxruntime-cuda", "mode": "continuous"},
            "holds no continuous graph",
        ),
        (
            {"detector": DETECTOR.detector},
            {"backend": "native", "precision": "fp16"},
            "in mode tiles it holds none",
        ),
    ],
)
def test_a_model_without_the_graph_says_why(changes, options, message):
    with pytest.raises(SwathError, match=message):
        chosen(replace(MODEL, **changes), **options)


def lacking(monkeypatch, *names):
    monkeypatch.setattr(Backend, "unusable", lambda b: "gone. Get it" if b.name in names else None)


@pytest.mark.parametrize(
    ("lacks", "unfit", "library", "stuck"),
    [
        ((), {}, OPENVINO, False),
        (("openvino",), {}, ONNXRUNTIME, False),
        ((), {"openvino": "crashes"}, ONNXRUNTIME, False),
        (("onnxruntime",), {"openvino": "crashes"}, ONNXRUNTIME, True),
    ],
)
def test_onnx_runtime_stands_in_for_openvino(monkeypatch, lacks, unfit, library, stuck):
    lacking(monkeypatch, *lacks)
    model = replace(MODEL, parity={"unfit_backends": unfit})
    assert backends.cpu_library(model) == library
    error = backends.needs_onnxruntime(model, "auto")
    assert (error and error.fix) == ("Run: pip install onnxruntime" if stuck else None)
    assert backends.needs_onnxruntime(model, "native") is None


def test_a_head_runs_on_the_engine_if_it_has_a_plan_and_otherwise_on_a_library(monkeypatch):
    lacking(monkeypatch)
    box, mask = (replace(TILES, stage=stage) for stage in ("box", "mask"))
    plan = replace(box, family=native.FAMILIES[0])
    model, engine = replace(MODEL, graphs=(box, mask, plan)), backends.Choice("native", GRAPHS[2])
    assert backends.for_stage(model, engine, box) == backends.Choice("native", plan)
    assert backends.for_stage(model, engine, mask) == backends.Choice("openvino", mask)
    gpu, on_cpu = backends.Choice("tensorrt", STREAM), replace(mask, family="cpu")
    assert backends.for_stage(model, gpu, on_cpu) == backends.Choice("tensorrt", on_cpu)


@pytest.mark.parametrize(
    ("kernels", "flags", "taken"),
    [
        ("avx2", "avx2", True),
        ("avx512", "amx_int8", False),
        ("portable", "", False),
        ("neon", "amx_int8", True),
    ],
)
def test_the_engine_is_taken_unchecked_only_where_it_is_fastest(monkeypatch, kernels, flags, taken):
    monkeypatch.setattr(native, "instruction_sets", lambda: [kernels])
    monkeypatch.setattr(native, "processor_facts", lambda: {"flags": flags})
    assert is_worth_taking(NATIVE) == taken


def test_with_no_backend_installed_only_the_engines_absence_is_logged(monkeypatch, caplog):
    caplog.set_level("INFO", "swath")
    lacking(monkeypatch, *backends.NAMES)
    with pytest.raises(SwathError, match="that backend auto can run here"):
        first_installed(plan_for_width(MODEL, 64))
    assert caplog.text.count("Not using the native backend") == 1
    with pytest.raises(SwathError) as refusal:
        first_installed(plan_for_width(MODEL, 64, backend="openvino"))
    assert (refusal.value.cause, refusal.value.fix) == ("gone", "Get it")


@pytest.mark.parametrize(
    ("default", "delay", "latency", "mode", "said"),
    [
        ("continuous", 40, 43, "continuous", ""),
        ("continuous", 40, 42, "tiles", "waits for 43 lines, so --latency 42 takes mode tiles"),
        ("continuous", 40, 31, "tiles", "agreed on 96.5% of pixels"),
        ("tiles", 20, 31, "tiles", ""),
        ("tiles", 20, 23, "continuous", "Export with --calib to measure"),
    ],
)
def test_a_latency_takes_the_other_mode_only_if_it_must(
    default, delay, latency, mode, said, caplog
):
    report = {"lookahead_lines": delay, "agreement_with_tiles": 0.965 if delay == 40 else None}
    model = replace(
        MODEL,
        default_mode=default,
        continuous=Continuous(delay, 4, 9),
        parity={"continuous": report},
    )
    plan = plan_for_width(model, 64, latency=latency)
    assert plan.choice.graph.mode == mode and plan.stepping.lookahead <= latency
    assert said in caplog.text and bool(said) == bool(caplog.text)
    with pytest.raises(SwathError, match="--latency allows 22"):
        plan_for_width(model, 64, latency=22)


@pytest.mark.parametrize(
    ("geometry", "latency", "fix"),
    [
        (Continuous(20, 4, 9), 23, "Allow more, or use --mode continuous without --strip."),
        (Continuous(20, 4, 9), 22, "Allow more."),
        (Continuous(40, 4, 9), 31, "Allow more, or use --mode tiles."),
        (Continuous(40, 4, 9, GateWindow(8, 2)), 30, "with swath shrink --look-ahead."),
    ],
)
def test_a_latency_that_is_missed_gets_the_fix_that_would_meet_it(geometry, latency, fix):
    with pytest.raises(SwathError, match=f"up to {geometry.delay + 15} more") as refusal:
        plan_for_width(replace(MODEL, continuous=geometry), 64, strip=16, latency=latency)
    assert refusal.value.fix.endswith(fix)


@pytest.mark.parametrize(
    ("model", "graph", "good", "bad", "message"),
    [
        (MODEL, STREAM, {"threads": 1}, {"threads": 0}, "must be at least 1"),
        (MODEL, STREAM, {"strip": 5}, {"overlap": 2}, "no tiles to overlap"),
        (MODEL, TILES, {"strip": 26, "overlap": 6}, {"strip": 32, "overlap": 6}, "set by the tile"),
        (MODEL, TILES, {"overlap": 31}, {"overlap": 32}, "Give 0 to 31"),
        (MODEL, TILES, {"with_confidence": True}, {"overlap": -1}, "does not fit"),
        (DETECTOR, TILES, {}, {"with_confidence": True}, "is for pixels"),
        (DETECTOR, TILES, {"strip": 24, "overlap": 8}, {"strip": 32, "overlap": 8}, "its window"),
    ],
)
def test_options_must_suit_the_mode(model, graph, good, bad, message):
    check_shape(model, graph, FlightShape(64, **good))
    with pytest.raises(SwathError, match=message):
        check_shape(model, graph, FlightShape(64, **bad))


@pytest.mark.parametrize(
    ("macs", "backend", "mode", "lines", "warned"),
    [
        (50_000, "openvino", "continuous", 79, True),
        (50_000, "openvino", "continuous", 80, False),
        (50_000, "openvino", "continuous", None, False),
        (50_000, "openvino", "tiles", 79, False),
        (50_000, "native", "continuous", 79, False),
        (9_000, "openvino", "continuous", 79, False),
    ],
)
def test_a_line_is_short_if_look_ahead_is_a_fifth_of_the_work(macs, backend, mode, lines, warned):
    model = replace(MODEL, macs_per_pixel=macs)
    text = mode_speed.slow_for_its_length(model, SimpleNamespace(mode=mode, backend=backend), lines)
    assert bool(text) == warned and (not text or "20 lines of look-ahead beyond these 79" in text)


CAMERA = Camera("cam", 6, 4, np.dtype("u2"), (400.0, *NM))
PROFILE = SensorProfile(
    dark=np.arange(24, dtype="f4").reshape(4, 6),
    gain=np.ones((4, 6), "f4"),
    weights=np.eye(4, dtype="f4")[1:],
    offset=np.zeros(3, "f4"),
    camera_nm=np.array(CAMERA.wavelengths_nm),
    output_nm=np.array(NM),
)


@pytest.mark.parametrize(
    ("model", "camera", "profile", "message"),
    [
        ({}, {"dtype": np.dtype("c8")}, PROFILE, "holds complex64 values"),
        ({}, {}, None, "has 4 bands, but the model m takes 3"),
        ({}, {"samples": 7}, PROFILE, "7 samples x 4 bands, but the profile is for 6 x 4"),
        ({}, {"wavelengths_nm": (401, 500, 597, 700)}, PROFILE, "band 2 is at 597 nm, not 600"),
        ({"bands": 2, "wavelengths_nm": None}, {}, PROFILE, "takes 2 bands, but the profile gives"),
        ({"wavelengths_nm": (500, 600, 703)}, {}, PROFILE, "^m: .*band 2 is at 703 nm, not 700"),
    ],
)
def test_a_camera_a_profile_and_a_model_must_fit_each_other(model, camera, profile, message):
    check_fit(replace(MODEL, wavelengths_nm=(502, 598, 700)), CAMERA, PROFILE)
    with pytest.raises(SwathError, match=message):
        check_fit(replace(MODEL, **model), replace(CAMERA, **camera), profile)


def test_a_profile_of_the_whole_slit_is_cut_to_the_region():
    camera = replace(CAMERA, region=Region((0, 9), (2, 5), (9, 6)))
    cut = profile_for(camera, PROFILE)
    assert cut.dark[1].tolist() == [8, 9, 10] and profile_for(camera, cut) is cut
    dead = replace(PROFILE, gain=PROFILE.gain * np.float32([1, 1, 0, 0, 0, 1]))
    with pytest.raises(SwathError, match="Widen --samples"):
        profile_for(camera, dead)
