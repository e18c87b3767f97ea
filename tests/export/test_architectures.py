"""Every architecture goes the whole way: export, INT8, streaming, plugins and a TensorRT build.

SWATH_THOROUGH=1 adds what takes minutes: continuous engines and HyperKon's full depth and variants.
"""

import json
import os
import runpy
from collections import Counter
from dataclasses import replace

import numpy as np
import onnx
import pytest
import tiny
import torch
from gpu_tools import evaluate_with_plugins, need_rtx
from graphs import Builder

from swath.export import export
from swath.export.engine import build_engine
from swath.export.graph.probe import logits
from swath.export.graph.simplify import simplify
from swath.export.segmentation.comparison import check_logits
from swath.export.segmentation.importing import import_network
from swath.export.streaming.gates import window_gates
from swath.formats.annotations.labels import open_labels
from swath.formats.cubes.envi import write_cube
from swath.formats.errors import SwathError
from swath.formats.model.folder import MODES, GateWindow
from swath.models.segmentation import hyperkon
from swath.models.segmentation.architectures import ARCHITECTURES, KNOWN
from swath.runtime import run
from swath.runtime.backends.tensorrt.reference import open_reference

THOROUGH = bool(os.environ.get("SWATH_THOROUGH"))
TILE = 32
LAYOUTS = [name for name in ARCHITECTURES if "net" in name]
# How many channel and spatial gates the plugins should take over.
GATES = {
    "unet-m-se": (6, 0),
    "unet-m-se-prelu": (6, 0),
    "ressu": (6, 3),
    "ressu-no-spectral": (0, 3),
    "ressu-no-spatial": (3, 0),
    "hyperkon": (33 if THOROUGH else 5, 0),
    "hyperkon-small": (4, 0),
    "hyperkon-dsc": (2, 0),
    "hyperkon-cbam": (4, 4),
    "hyperkon-residual": (2, 0),
}


def as_input(scene):
    return torch.from_numpy(scene.astype(np.float32) / tiny.SCALE).permute(2, 0, 1)[None]


def narrow(name):
    """Trained for a moment: random weights leave most pixels near a tie."""
    torch.manual_seed(0)
    known = KNOWN[name]
    if name == "hyperkon" and not THOROUGH:
        layout = replace(hyperkon.PAPER, depths=(1, 1, 2, 1))
        network = hyperkon.HyperKon(tiny.BANDS, tiny.CLASSES, 4, known.groups, layout)
    else:
        groups = known.groups and (1 if name.startswith("ressu-no") else 2)
        network = known.new(tiny.BANDS, tiny.CLASSES, 4, groups)
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d | torch.nn.ConvTranspose2d):
            torch.nn.init.kaiming_normal_(layer.weight)
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
    optimiser = torch.optim.Adam(network.parameters(), 0.008, fused=True)
    for seed in range(30):
        image = as_input(tiny.scene(64, TILE, seed)).contiguous()
        truth = torch.from_numpy(tiny.materials(64, TILE, seed))[None]
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(image), truth).backward()
        optimiser.step()
    network(as_input(tiny.scene(96, 96)))  # sets the batch norms for the last weights
    return network.eval()


@pytest.mark.parametrize("name", KNOWN if THOROUGH else ARCHITECTURES)
@pytest.mark.slow
def test_from_checkpoint_to_engine(name, tmp_path):
    network, scene = narrow(name), tiny.scene(64, TILE)
    torch.save(network.state_dict(), tmp_path / "net.pt")
    cube = write_cube(tmp_path / "cube.hdr", scene.swapaxes(1, 2))
    settings = {"scale": tiny.SCALE, "tile": TILE, "min_agreement": 0}
    model = export(tmp_path / "net.pt", tmp_path / "model", calib=cube, **settings)
    assert model.architecture == name
    assert model.parity["int8"]["float_layers"] == []

    run(model.folder, cube, tmp_path / "run", mode="continuous", precision="fp32")
    with torch.no_grad():
        whole = network(as_input(scene)).argmax(1)[0].numpy()
    streamed = open_labels(tmp_path / "run").values - 1
    assert np.bincount(whole.ravel()).max() < 0.8 * whole.size
    # Sliding gates only approximate those that see the whole image.
    assert np.mean(streamed == whole) > (0.85 if model.continuous.gate_window else 0.999)
    assert "openvino" in str(model.parity["int8"]["agreement"])
    measured = [*model.parity["int8"]["agreement"].values()]
    measured.append(model.parity["tensorrt"]["int8"]["agreement"])
    least = 0.7 if "segnet" in name else 0.9  # unpooling jumps where rounding moves a maximum
    assert len(measured) == 3 and min(min(each.values()) for each in measured) > least

    channel, spatial = GATES.get(name, (0, 0))
    fused = model.folder / "tiles.int8.plugins.onnx"
    assert fused.exists() == (name in GATES)
    if name in GATES:
        graph = onnx.load(fused)
        found = Counter(node.op_type for node in graph.graph.node)
        assert (found["SwathChannelGate"], found["SwathSpatialGate"]) == (channel, spatial)
        plain = next(g for g in model.graphs if g.file == "tiles.int8.tensorrt.onnx")
        feed = {"lines": model.encoding(plain).apply(scene[None, :TILE])}
        expected = open_reference(model.folder / plain.file).run(None, feed)[-1]
        error = np.abs(evaluate_with_plugins(graph, feed)[-1] - expected)
        assert error.mean() < 1e-2 * np.abs(expected).mean()

    need_rtx()
    for mode in MODES if THOROUGH else MODES[:1]:
        engine = build_engine(
            model.folder, target="rtx-sm86", width=64, mode=mode, precision="int8"
        )
        assert engine.built and engine.graph.precision == "int8" and engine.plan.stat().st_size


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.slow
def test_published_layouts_give_their_logits_through_onnx(shared_data, tmp_path, name):
    folder = shared_data / "checkpoint_layouts"
    seeded = runpy.run_path(str(folder / "seeded.py"))
    state = seeded["seeded_state"](json.loads((folder / f"{name}.json").read_text()))
    torch.save({key: torch.from_numpy(value) for key, value in state.items()}, tmp_path / "net.pt")
    imported = import_network(tmp_path / "net.pt", None, 16)
    assert (imported.architecture, imported.bands, imported.classes) == (name, 51, 6)
    expected = np.load(folder / f"{name}.logits.npy")
    error = np.abs(logits(imported.network, seeded["seeded_input"]()) - expected).max()
    assert error < 1e-3 * np.ptp(expected)


def test_a_sliding_deviation_is_that_of_one_window():
    b = Builder(1)
    centred = b.op("Sub", "x", b.op("GlobalAveragePool", "x"))
    deviation = b.op("Sqrt", b.op("GlobalAveragePool", b.op("Mul", centred, centred)))
    windowed = window_gates(simplify(b.done(b.op("Mul", "x", deviation)), 16), GateWindow(4, 1), 16)
    image = np.random.default_rng(0).normal(np.arange(20), 1, (1, 1, 16, 20)).astype(np.float32)
    expected = image.copy()
    for y in range(0, 16, 4):
        for x in range(0, 20, 4):
            window = image[0, 0, max(0, y - 4) : y + 8, max(0, x - 4) : x + 8]
            expected[0, 0, y : y + 4, x : x + 4] *= window.std()
    np.testing.assert_allclose(logits(windowed, image), expected, rtol=1e-3)


def test_a_network_with_jumps_may_differ_in_places_but_not_all_over():
    expected = np.random.default_rng(0).random((1, 3, 8, 8))
    patchy, blank = expected.copy(), expected.copy()
    patchy[..., :2, :] += 0.1
    blank[0, 0, 0, 0] = np.nan
    assert check_logits("x", "it", patchy, "that", expected, jumps=True) == 0
    for actual, jumps in ((patchy, False), (expected + 0.1, True), (blank, True)):
        with pytest.raises(SwathError, match="differs"):
            check_logits("x", "it", actual, "that", expected, jumps)


@pytest.mark.parametrize(("lines", "message"), [(16, "25.0% of the pixels"), (1, "of output 1")])
def test_a_network_with_jumps_may_not_lose_classes_behind_a_good_median(lines, message):
    expected = np.zeros((1, 2, 64, 64))
    expected[:, 0], expected[:, 1, :lines] = 1, 2
    actual = expected * np.array([1, 0])[:, None, None]
    with pytest.raises(SwathError, match=message):
        check_logits("x", "it", actual, "that", expected, jumps=True)
