import json
import shutil

import numpy as np
import onnx
import pytest
import tiny
import torch
from graphs import Builder

from swath.export import export
from swath.export.graph.network import Network
from swath.export.graph.probe import logits
from swath.export.segmentation.comparison import check_logits
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model


def refused(cli, tmp_path, *words):
    """The one line of error from an export that must fail and leave nothing behind."""
    before = set(tmp_path.iterdir())
    status, out, err = cli("export", *words, "-o", tmp_path / "model")
    assert (status, out) == (1, "") and "Traceback" not in err
    assert set(tmp_path.iterdir()) == before
    return err.splitlines()[-1]


def test_the_plain_graph_is_standard_onnx_with_free_sizes(tiny_model):
    proto = onnx.load(tiny_model / "model.onnx")
    onnx.checker.check_model(proto, full_check=True)
    batch = np.random.default_rng(0).random((3, tiny.BANDS, 12, 40), np.float32)
    with torch.no_grad():
        expected = tiny.network()(torch.from_numpy(batch)).numpy()
    np.testing.assert_allclose(logits(Network.from_onnx(proto), batch), expected, atol=1e-3)


def test_every_graph_is_valid_and_parity_is_recorded_for_each_backend(tiny_model):
    model = open_model(tiny_model)
    for graph in model.graphs:
        if graph.family in ("any", "cpu"):
            onnx.checker.check_model(tiny_model / graph.file, full_check=True)
    for mode in ("tiles", "continuous"):
        assert {"openvino", "onnxruntime"} <= set(model.parity["int8"]["agreement"][mode])
    assert model.parity["continuous"]["lookahead_lines"] == model.continuous.delay
    assert model.wavelengths_nm[0] == 450


def test_without_data_gates_keep_tiles_as_the_default(cli, tiny_files, tmp_path):
    options = "--scale", tiny.SCALE, "--tile", 16, "--json", "--class-names", "a, b <i>,c"
    for name, mode in (("gated", "tiles"), ("plain", "continuous")):
        status, out, _ = cli("export", tiny_files / f"{name}.pt", "-o", tmp_path / name, *options)
        manifest = json.loads(out)
        assert (status, manifest["default_mode"]) == (0, mode)
        assert {graph["precision"] for graph in manifest["graphs"]} == {"fp32"}
        assert manifest["classes"] == ["a", "b <i>", "c"]


def save_onnx(builder, output, path):
    path.write_bytes(builder.done(output).to_bytes())
    return path


def test_a_gate_that_needs_its_tile_keeps_tiles_as_the_default(tmp_path):
    # Class 1 is "the window's mean is over 0.52". On stripes that repeat every half tile any tile
    # has the mean 0.5, but the slightly wider window of continuous mode does not.
    b = Builder(1)
    excess = b.op("Sub", b.op("GlobalAveragePool", "x"), b.net.constant(0.52, np.float32))
    gated = b.op("Mul", "x", excess)
    source = save_onnx(b, b.concat(b.op("Neg", gated), gated), tmp_path / "net.onnx")
    stripes = np.tile(np.repeat([90, 10], 16), (192, 1, 6)).astype(np.uint16)
    cube = write_cube(tmp_path / "cube.hdr", stripes)
    model = export(source, tmp_path / "model", scale=100, calib=cube, precision="fp32")
    assert model.parity["continuous"]["agreement_of_moved_tiles"] == 1
    assert model.default_mode == "tiles"


def fragile_network(path):
    """Its second layer reads a faint signal beside a channel that is a thousand times louder."""
    b = Builder(2)
    conv = lambda x, rows: b.op(  # noqa: E731
        "Conv", x, b.net.constant(np.float32(rows)[..., None, None]), channels=2
    )
    loud = conv("x", [[1000, 0], [0, 1]])
    return save_onnx(b, conv(conv(conv(loud, [[0.001, 0], [0, 1]]), np.eye(2)), np.eye(2)), path)


def test_sensitive_layers_stay_in_float_and_are_named(cli, tmp_path):
    np.save(
        tmp_path / "cube.npy", np.random.default_rng(0).integers(0, 1000, (64, 64, 2), np.uint16)
    )
    words = (
        fragile_network(tmp_path / "net.onnx"),
        "--scale",
        1000,
        "--tile",
        16,
        "--calib",
        tmp_path / "cube.npy",
    )
    status, out, err = cli("export", *words, "-o", tmp_path / "mixed")
    record = open_model(tmp_path / "mixed").parity["int8"]
    assert status == 0 and "under the budget" in err
    assert "conv_1" in record["float_layers"] and len(record["float_layers"]) < 4
    assert "Kept in float" in out and "conv_1" in out
    assert min(record["agreement"]["tiles"].values()) >= 0.98
    assert "even with its most sensitive" in refused(cli, tmp_path, *words, "--min-agreement", 1)


def test_an_onnx_file_that_cannot_stream_still_runs_in_tiles(cli, tiny_files, tmp_path):
    b = Builder(tiny.BANDS)
    normed = b.op("Softmax", b.conv("x", 4), axis=2)
    source = save_onnx(b, b.conv(normed, 3, 1), tmp_path / "net.onnx")
    status, out, _ = cli("export", source, "-o", tmp_path / "m", "--scale", 4096, "--tile", 16)
    assert status == 0 and "Softmax node" in out
    run = "run", tmp_path / "m", tiny_files / "cube.hdr", "-o", tmp_path / "run"
    status, _, err = cli(*run, "--mode", "continuous")
    assert status == 1 and "Softmax node" in err
    assert cli(*run)[0] == 0


class Handwritten(torch.nn.Module):
    """Common spellings: view, mean, expand_as, F.pad, resizing to a size, a late batch norm."""

    def __init__(self):
        super().__init__()
        self.stem, self.down = torch.nn.Conv2d(6, 8, 3), torch.nn.Conv2d(8, 8, 3, 2, 1)
        self.dense, self.other = torch.nn.Linear(8, 8, bias=False), torch.nn.Linear(8, 8)
        self.up, self.norm = torch.nn.ConvTranspose2d(8, 3, 4, 2, 1), torch.nn.BatchNorm2d(3)
        self.head = torch.nn.Conv2d(8, 3, 1)
        self.norm.running_mean += 0.3

    def forward(self, x):
        x = self.stem(torch.nn.functional.pad(x, (1, 1, 1, 1))).relu()
        n, c = x.shape[:2]
        x = x * self.dense(x.mean((2, 3))).sigmoid().view(n, c, 1, 1).expand_as(x)
        low = self.down(x)
        low = low * self.other(low.amax((2, 3))).sigmoid()[:, :, None, None]
        wide = torch.nn.functional.interpolate(low, size=x.shape[2:], mode="bilinear")
        return self.head(x + wide) + self.norm(self.up(low))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("opset", "axes"), [(13, None), (18, {"x": {0: "n", 2: "h", 3: "w"}})])
def test_users_onnx_files_stream(opset, axes, tiny_files, tmp_path):
    torch.manual_seed(0)
    source, example = tmp_path / "net.onnx", (torch.zeros(1, 6, 16, 16),)
    options = {"input_names": ["x"], "opset_version": opset, "dynamic_axes": axes, "dynamo": False}
    torch.onnx.export(Handwritten().eval(), example, source, **options)
    model = export(
        source,
        tmp_path / "m",
        scale=4096,
        tile=16,
        calib=tiny_files / "cube.hdr",
        min_agreement=0.9,
    )
    assert model.continuous.gate_window is not None
    assert max(model.parity["fp32"]["logit_error"]["continuous"].values()) < 1e-4


def test_per_band_normalisation_comes_from_a_file(cli, tiny_files, tmp_path):
    stats = tmp_path / "stats.json"
    stats.write_text(json.dumps({"mean": [9] * 6, "std": [2] * 6}), encoding="utf-16")
    model = export(tiny_files / "plain.pt", tmp_path / "z", mean_std=stats, tile=16, quick=True)
    assert model.normalisation.apply(np.full(6, 13)).tolist() == [2] * 6
    stats.write_text(json.dumps({"mean": [9] * 5, "std": [2] * 5}))
    assert "describes 5 bands" in refused(
        cli, tmp_path, tiny_files / "plain.pt", "--mean-std", stats
    )


def test_bad_input_is_refused_and_leaves_nothing(cli, tiny_files, tmp_path):
    good = tiny_files / "gated.pt", "--scale", tiny.SCALE
    np.save(tmp_path / "five.npy", np.ones((20, 20, 5), np.uint16))
    np.save(tmp_path / "void.npy", np.full((20, 20, 6), np.nan, np.float32))
    (tmp_path / "cut.pt").write_bytes(good[0].read_bytes()[:999])
    (tmp_path / "junk.onnx").write_bytes(b"not a graph")
    for words, message in [
        (good[:1], "does not say how its input was normalised. Give --scale"),
        ((*good, "--precision", "int8"), "Add --calib"),
        (
            (*good, "--calib", tmp_path / "five.npy"),
            "five.npy: has 5 bands, but the network takes 6",
        ),
        ((*good, "--calib", tmp_path / "void.npy"), "void.npy: holds too few valid pixels"),
        ((*good, "--tile", 18), "does not run on tiles of 18"),
        ((*good, "--class-names", "a,b"), "has 3 classes, but 2 names"),
        ((tmp_path / "cut.pt", *good[1:]), "cut.pt"),
        ((tmp_path / "junk.onnx", *good[1:]), "junk.onnx: is not a usable ONNX file"),
    ]:
        assert message in refused(cli, tmp_path, *words)


def test_an_existing_folder_is_left_alone(cli, tiny_files, tiny_model, tmp_path):
    shutil.copytree(tiny_model, tmp_path / "model")
    assert "already exists" in refused(cli, tmp_path, tiny_files / "plain.pt", "--scale", 1)
    assert open_model(tmp_path / "model").checksums == open_model(tiny_model).checksums


@pytest.mark.parametrize("wrong", [np.nan, 1.01])
def test_a_failed_comparison_says_by_how_much(wrong):
    with pytest.raises(SwathError, match=r"differs from B by (nan|0\.01) of"):
        check_logits("file", "A", np.array([[0, wrong]]), "B", np.array([[0.0, 1.0]]))
