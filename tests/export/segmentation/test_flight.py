"""The finished MODEL is flown, and the report gives the figures of that flight."""

import numpy as np
import pytest
import tiny
import torch
from cubes import save_envi
from onnx_files import BANDS, Net, lively, save
from scipy.signal import savgol_coeffs
from torch import nn
from torch.nn import functional as F

from swath.calib.int8.tiles import draw_tiles
from swath.export import export
from swath.export.segmentation import task
from swath.export.segmentation.comparison import segment_each
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import open_model
from swath.runtime import run

SCENE = np.random.default_rng(0).normal(size=(32, 48, BANDS)).astype(np.float32)


def flown(network, folder, shape=(1, BANDS, 16, 16), free=(), **options):
    path = save(network, shape, folder / "net.onnx", free)
    model = export(path, folder / "model", no_normalisation=True, **options)
    return model, segment_each(model, SCENE[None])[0]


@torch.no_grad()
def in_pieces(network, lines=16, samples=16):
    image = torch.tensor(SCENE).permute(2, 0, 1)[None]
    rows = (row.split(samples, 3) for row in image.split(lines, 2))
    return np.block([[network(each)[0].argmax(0).numpy() for each in row] for row in rows])


def attend(x, stem):
    tokens = stem(x).flatten(2)
    mixed = tokens @ (tokens.transpose(1, 2) @ tokens / 9).softmax(1)
    return mixed.reshape(len(x), 3, *map(int, x.shape[2:]))


def less_its_own_mean(x, stem):
    """Written for a batch of one: with more, it would mix them."""
    return (y := stem(x)) - y.mean((0, 2, 3), keepdim=True)


@pytest.mark.parametrize(
    ("forward", "shape", "backend"),
    [
        (attend, (1, BANDS, 16, 16), "openvino"),
        (attend, (3, BANDS, 16, 16), "onnxruntime"),
        (attend, (1, BANDS, 8, 16), "openvino"),
        (less_its_own_mean, (1, BANDS, 16, 16), "openvino"),
        (less_its_own_mean, (2, BANDS, 16, 8), "onnxruntime"),
        (
            lambda x, stem: attend(x, stem).flip(0).flip(0).reshape(-1).reshape(2, 3, 16, 16),
            (2, BANDS, 16, 16),
            "onnxruntime",
        ),
    ],
)
def test_a_fixed_batch_or_size_is_freed_or_run_as_it_is(forward, shape, backend, tmp_path):
    network = lively(Net(forward, nn.Conv2d(BANDS, 3, 3, padding=1)))
    model, _ = flown(network, tmp_path, shape)
    expected = in_pieces(lambda x: network(x.repeat(shape[0], 1, 1, 1)), *shape[2:])
    assert (
        np.mean(segment_each(model, SCENE[None], mode="tiles", backend=backend) == expected) > 0.998
    )


@pytest.mark.parametrize(
    "ending",
    [
        lambda y: y[0],
        lambda y: y.squeeze(),
        lambda y: y.argmax(1)[0],
        lambda y: (-y).argmin(1).squeeze(0),
        lambda y: y[0].permute(1, 2, 0).argmax(2),
        lambda y: y.permute(0, 2, 3, 1).reshape(-1, 3),
    ],
)
@pytest.mark.parametrize("free", [(), (0, 2, 3)])
def test_an_output_without_a_batch_axis_is_understood(ending, free, tmp_path):
    network = lively(
        Net(lambda x, stem: ending(stem(x)), stem := nn.Conv2d(BANDS, 3, 3, padding=1))
    )
    model, classes = flown(network, tmp_path, free=free, tile=16)
    assert model.default_mode == "continuous"
    assert np.mean(classes == in_pieces(stem, 32, 48)) > 0.998


def test_strips_are_not_offered_where_the_file_answers_a_larger_image_otherwise(tmp_path):
    def forward(x, stem):
        coarse = F.interpolate(y := stem(x), size=(8, 8))
        return y + 3 * F.interpolate(coarse, size=x.shape[2:])

    network = lively(Net(forward, nn.Conv2d(BANDS, 3, 1)))
    model, classes = flown(network, tmp_path, free=(0, 2, 3), tile=16)
    assert model.continuous is None and np.mean(classes == in_pieces(network)) > 0.998


def test_a_model_that_answers_something_else_is_not_written(tmp_path, monkeypatch):
    def with_a_wrong_graph(build, tiles):
        last = build.network.nodes[-1]
        build.network.constants[last.inputs[1]] = -build.network.constants[last.inputs[1]]
        for mode, network in build.forms(build.network):
            (build.model.folder / f"{mode}.fp32.onnx").write_bytes(network.to_bytes())

    monkeypatch.setattr(task, "add_sample", with_a_wrong_graph)
    with pytest.raises(SwathError, match=r"agrees with its MODEL on only .* in tiles mode"):
        flown(lively(nn.Conv2d(BANDS, 3, 1)), tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["net.onnx"]


def test_a_model_that_does_not_run_is_not_written(tmp_path, monkeypatch):
    def with_a_damaged_graph(build, tiles):
        (build.model.folder / "tiles.fp32.onnx").write_bytes(b"no graph")

    monkeypatch.setattr(task, "add_sample", with_a_damaged_graph)
    with pytest.raises(SwathError, match="makes a MODEL that does not run in tiles mode"):
        flown(lively(nn.Conv2d(BANDS, 3, 1)), tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["net.onnx"]


def test_the_int8_agreement_is_that_of_a_flight_over_the_cube(tiny_files, tmp_path, cli):
    words = "--scale", tiny.SCALE, "--tile", 16, "--calib", tiny_files / "cube.hdr"
    _, out, _ = cli(
        "export", tiny_files / "plain.pt", "-o", tmp_path / "m", *words, "--min-agreement", 0.9
    )
    model, scene = open_model(tmp_path / "m"), tiny.scene(48, 64)[None]
    for mode, by_backend in model.report.int8.agreement.items():
        exact = segment_each(model, scene, mode=mode, precision="fp32", backend="onnxruntime")
        share = np.mean(segment_each(model, scene, mode=mode, backend="native") == exact)
        assert by_backend["native"] == pytest.approx(share) and share < 1
    assert "on a flight over 3,072 pixels" in out and "flown so, it gives the class" in out
    assert model.report.int8.held_out_agreement.keys() == {"tiles", "continuous"}


def test_stretches_exceed_a_tile_and_those_for_calibration_hide_the_held_out_tiles(tmp_path):
    numbered = np.arange(1, 600 * 300 + 1, dtype=np.float32).reshape(600, 1, 300)
    data = draw_tiles([write_cube(tmp_path / "a.hdr", numbered)], 1, 30)
    assert [each.shape for each in (*data.stretches, *data.fit_stretches)] == [(90, 90, 1)] * 8
    hidden = np.isin(data.stretches, data.held_out)
    assert hidden.any() and not np.isin(data.fit_stretches, data.held_out).any()
    np.testing.assert_array_equal(
        np.array(data.fit_stretches)[~hidden], np.array(data.stretches)[~hidden]
    )


def spectra_with_a_faint_feature():
    """The classes differ by a fifth of a percent of a brightness that varies widely."""
    random, along = np.random.default_rng(0), np.linspace(0, 1, 24)
    labels = random.integers(0, 3, (48, 32))
    dips = np.exp(-(((along - np.c_[[0.2, 0.5, 0.8]]) / 0.05) ** 2))
    values = (1 + 0.004 * along - 0.002 * dips[labels]) * random.uniform(900, 4000, (48, 32, 1))
    return values.astype(np.float32), labels


def derivative(x):
    taps = torch.tensor(savgol_coeffs(5, 2, deriv=1, use="dot"), dtype=torch.float32)
    return F.conv1d(x[:, None], taps[None, None])[:, 0]


def snv(x):
    return (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True)


@pytest.mark.parametrize(
    "prepare", [snv, lambda x: snv(derivative(x)), lambda x: 2000 * (x[:, 1:] - x[:, :-1])]
)
@pytest.mark.parametrize("hidden", [0, 16])
def test_spectral_steps_stay_in_float_and_the_classifier_exports(prepare, hidden, tmp_path):
    values, labels = spectra_with_a_faint_feature()
    features = prepare(torch.tensor(values.reshape(-1, 24) / 4096))
    torch.manual_seed(0)
    layers = [nn.Linear(features.shape[1], hidden), nn.ReLU()] if hidden else []
    head = nn.Sequential(*layers, nn.Linear(hidden or features.shape[1], 3))
    optimiser = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(60):
        optimiser.zero_grad()
        F.cross_entropy(head(features), torch.tensor(labels.ravel())).backward()
        optimiser.step()
    path = save(Net(lambda x, m: m(prepare(x)), head).eval(), (1, 24), tmp_path / "net.onnx")
    cube = write_cube(tmp_path / "cube.hdr", values.swapaxes(1, 2))
    model = export(path, tmp_path / "model", scale=4096, calib=cube, tile=16)
    assert np.mean(segment_each(model, values[None]) == labels) > 0.99
    assert model.report.int8 or (not hidden and model.report.not_quantised)


def test_a_recurrent_classifier_for_a_batch_of_one_runs_as_it_is(tmp_path):
    def forward(x, cell, head):
        return head(cell((x - x.mean()).T[:, :, None], torch.full((1, 1, 5), 0.1))[0][-1])

    network = lively(Net(forward, nn.GRU(1, 5), nn.Linear(5, 3)))
    path = save(network, (1, BANDS), tmp_path / "net.onnx")
    model = export(path, tmp_path / "model", no_normalisation=True, tile=8)
    with torch.no_grad():
        expected = [network(torch.tensor(each[None])).argmax() for each in SCENE[0]]
    assert run(model.folder, save_envi(tmp_path, SCENE[:1].transpose(0, 2, 1)), tmp_path / "run")
    assert (np.fromfile(tmp_path / "run" / "classes.img", np.uint8) - 1).tolist() == expected
    assert "one at a time" in model.report.form and len(set(map(int, expected))) > 1


def gated():
    def forward(x, head):
        return head(x * x.mean((2, 3), keepdim=True).sigmoid())

    return lively(Net(forward, nn.Conv2d(BANDS, 3, 1)))


def test_a_gated_network_made_for_an_oblong_keeps_to_it(tmp_path, caplog):
    model, classes = flown(network := gated(), tmp_path, (1, BANDS, 8, 16))
    assert np.mean(classes == in_pieces(network, 8, 16)) > 0.998
    assert model.report.assumed["tile"] == "16, the file's own" and "Assuming" not in caplog.text


def test_a_gated_network_made_for_an_oblong_streams_if_it_is_given_a_square(tmp_path):
    model, classes = flown(network := gated(), tmp_path, (1, BANDS, 8, 16), tile=16)
    assert model.continuous and np.mean(classes == in_pieces(network)) > 0.998


def test_a_gated_network_whose_oblong_fills_no_square_says_that_its_tile_is_a_guess(
    tmp_path, caplog
):
    model, _ = flown(gated(), tmp_path, (1, BANDS, 8, 136))
    assert model.report.assumed["tile"].startswith("8, a GUESS") and "Assuming 8" in caplog.text
