"""Users' own files from export to a run: the map, the report, and what each fault costs."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from onnx_files import BANDS, Net, by_patches, lively, save, users_models
from skl2onnx import to_onnx
from sklearn.ensemble import RandomForestClassifier
from torch import nn

from swath.export import export
from swath.export.segmentation import fp32_graphs
from swath.export.segmentation.guard import PixelGuard
from swath.formats.cubes.envi import write_cube
from swath.formats.model.folder import open_model, write_manifest

SHAPE, FREE = (1, BANDS, 16, 16), (0, 2, 3)
COUNTS = np.random.default_rng(0).integers(300, 3500, (40, BANDS, 36), np.uint16)
IMAGE = COUNTS.transpose(1, 0, 2)[None].astype(np.float32)
STANDARD = (IMAGE - 1900) / 900


@pytest.fixture
def work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cube(tmp_path / "cube.hdr", COUNTS)
    (tmp_path / "z.json").write_text(json.dumps({"mean": [1900] * BANDS, "std": [900] * BANDS}))
    return tmp_path


def flown(cli, *options, output="run"):
    status, _, err = cli("run", "m", "cube.hdr", "-o", output, *options)
    assert status == 0, err
    return np.fromfile(f"{output}/classes.img", np.uint8).reshape(IMAGE.shape[2:]) - 1, err


def exported(cli, *words):
    status, out, err = cli("export", "net.onnx", "-o", "m", *words)
    assert status == 0, err
    return out, err


def body():
    return nn.Sequential(nn.Conv2d(BANDS, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 4, 1))


def test_a_patch_classifier_flies_in_int8_and_the_report_says_how(cli, work):
    network = users_models()["hybridsn"]
    save(network, (1, 1, BANDS, 7, 7), "net.onnx")
    out, _ = exported(
        cli, "--mean-std", "z.json", "--calib", "cube.hdr", "--tile", 16, "--min-agreement", 0.9
    )
    for words in (
        "axes n1chw",
        "patch: 7 x 7",
        "equal dense network",
        "the file itself on ONNX Runtime",
    ):
        assert words in out
    scores, inside = by_patches(network, 7, lambda p: p[:, None], STANDARD)
    assert np.array_equal(flown(cli, "--precision", "fp32")[0][inside], scores.argmax(0))
    assert (
        np.mean(flown(cli, "--precision", "int8", output="fast")[0][inside] == scores.argmax(0))
        > 0.95
    )


def test_one_with_no_dense_form_flies_in_float_and_states_its_cost(cli, work):
    network = lively(nn.Sequential(body(), nn.Flatten(), nn.Linear(36, 3)))
    save(network, (1, BANDS, 3, 3), "net.onnx")
    out, _ = exported(cli, "--mean-std", "z.json", "--calib", "cube.hdr", "--tile", 16)
    assert "patch by patch, at 4,284 multiply-adds" in out and "Nothing to quantise" in out
    scores, inside = by_patches(network, 3, image=STANDARD)
    for backend in "openvino", "onnxruntime":
        found, _ = flown(cli, "--backend", backend, output=backend)
        assert np.array_equal(found[inside], scores.argmax(0))


def test_linear_layers_on_an_image_get_int8_on_the_native_backend(cli, work):
    mlp = users_models()["mlp"]
    save(
        Net(lambda x, m: m(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), mlp), SHAPE, "net.onnx", FREE
    )
    exported(
        cli, "--mean-std", "z.json", "--calib", "cube.hdr", "--tile", 16, "--min-agreement", 0.9
    )
    scores, _ = by_patches(mlp, 1, lambda p: p.flatten(1), STANDARD)
    assert np.mean(flown(cli, "--backend", "native")[0] == scores.argmax(0)) > 0.95


def test_a_network_with_no_layer_stays_in_float_and_says_so(cli, work):
    save(Net(lambda x: x[:, :3] - x[:, 3:]), SHAPE, "net.onnx", FREE)
    out, _ = exported(cli, "--scale", 4096, "--calib", "cube.hdr", "--tile", 16)
    assert "Nothing to quantise, so it stays in FP32" in out
    assert {graph.precision for graph in open_model("m").graphs} == {"fp32"}


def test_a_forest_needs_onnx_runtime_only_without_a_native_plan(cli, work, monkeypatch):
    pixels = IMAGE[0].reshape(BANDS, -1).T
    forest = RandomForestClassifier(3, random_state=0).fit(
        pixels[:99], 2 * pixels[:99, :3].argmax(1)
    )
    (work / "net.onnx").write_bytes(to_onnx(forest, pixels[:1]).SerializeToString())
    exported(cli, "--no-normalisation", "--tile", 16, "--class-names", "a,b,c")
    assert open_model("m").classes == ("a", "unused 1", "b", "unused 3", "c")
    assert np.array_equal(flown(cli)[0].ravel(), forest.predict(pixels))
    run = "run", "m", "cube.hdr", "-o", "other"
    assert (
        "has no TreeEnsembleRegressor. Use --backend auto" in cli(*run, "--backend", "openvino")[2]
    )
    monkeypatch.setattr("swath.runtime.backends.onnxruntime.unusable", lambda: "It is missing.")
    monkeypatch.setattr(
        "swath.runtime.planning.checks.trusted.package_stamp", lambda name: name != "onnxruntime"
    )
    assert cli(*run[:-1], "alone")[0] == 0
    assert np.array_equal(np.fromfile("alone/classes.img", np.uint8) - 1, forest.predict(pixels))
    model = open_model("m")  # as an earlier release wrote it
    write_manifest(replace(model, graphs=tuple(g for g in model.graphs if g.family == "any")))
    status, _, err = cli(*run)
    assert status == 1 and "Run: pip install onnxruntime" in err and not (work / "other").exists()


def test_a_network_that_normalises_for_itself_takes_the_counts_as_they_are(cli, work):
    network = lively(Net(lambda x, m: m((x - 1900) / 900), body()))
    save(network, SHAPE, "net.onnx", FREE)
    assert "give --no-normalisation" in cli("export", "net.onnx", "-o", "m")[2]
    assert "normalisation: none" in exported(cli, "--no-normalisation", "--tile", 16)[0]
    found, err = flown(cli)
    assert np.array_equal(found, network(torch.from_numpy(IMAGE))[0].argmax(0))
    assert "clipped" not in err


@pytest.mark.parametrize(("scale", "warnings"), [(1, 1), (1500, 1), (3000, 0)])
def test_a_run_warns_once_when_most_values_are_clipped(cli, work, scale, warnings):
    export(save(lively(body()), SHAPE, "net.onnx", FREE), "m", scale=scale, tile=16, quick=True)
    assert flown(cli)[1].count("of the values are clipped") == warnings


@pytest.mark.parametrize(
    ("gated", "free", "said"),
    [
        (True, FREE, "64, a GUESS"),
        (True, (), "16, the file's own"),
        (False, FREE, "64, which does not"),
    ],
)
def test_a_tile_that_changes_the_answer_is_never_assumed_in_silence(cli, work, gated, free, said):
    network = Net(lambda x, m: m(x - x.mean((2, 3), True) if gated else x), body())
    save(lively(network), SHAPE, "net.onnx", free)
    out, err = exported(cli, "--scale", 4096)
    assert f"tile: {said}" in out and ("give the right size with --tile" in err) == (
        "GUESS" in said
    )


def test_a_checkpoint_s_report_names_the_network_that_it_was_compared_with(cli, tiny_files, work):
    _, out, _ = cli("export", tiny_files / "plain.pt", "-o", "m", "--scale", 4096, "--tile", 16)
    assert "running Swath's own unet" in out and "clip to 0..4096" in out
    assert "do not apply" in cli("export", tiny_files / "plain.pt", "-o", "n", "--patch", 3)[2]


def spoil(monkeypatch, module, name, backend):
    real = getattr(module, name)

    def wrong(*arguments, **settings):
        result = real(*arguments, **settings)
        return result[::-1, ::-1] if arguments[-1].backend == backend else result

    monkeypatch.setattr(module, name, wrong)


def test_a_backend_that_computes_wrongly_costs_only_itself(cli, work, monkeypatch):
    save(lively(body()), SHAPE, "net.onnx", FREE)
    spoil(monkeypatch, fp32_graphs, "logits_of", "openvino")
    assert "Backend openvino will not run" in exported(cli, "--mean-std", "z.json", "--tile", 16)[0]
    flown(cli)
    assert json.loads((work / "run/run.json").read_text())["backend"] == "onnxruntime"
    spoil(monkeypatch, fp32_graphs, "logits_of", "onnxruntime")
    assert cli("export", "net.onnx", "-o", "n", "--scale", 4096, "--tile", 16)[0] == 1


def test_a_backend_that_computes_int8_wrongly_puts_no_layer_in_float(cli, work, monkeypatch):
    save(lively(body()), SHAPE, "net.onnx", FREE)
    spoil(monkeypatch, PixelGuard, "answer", "openvino")
    exported(
        cli, "--mean-std", "z.json", "--tile", 16, "--calib", "cube.hdr", "--min-agreement", 0.9
    )
    record = open_model("m").parity["int8"]
    assert not record["float_layers"] and "openvino" not in record["agreement"]["tiles"]
