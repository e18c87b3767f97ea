"""What a trunk must be like to stream, and a head to get a native plan."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from swath.export.detection.streamed import gpu_graphs, graphs, heads
from swath.export.graph.network import TO_NCHW, TO_NHWC, Network, Port
from swath.export.graph.probe import logits
from swath.export.graph.writer import GraphWriter
from swath.export.native.draft import NoKernelError
from swath.export.steps.build import Build
from swath.export.streaming.state import NotStreamableError
from swath.formats.model.detector import Detector, Rules
from swath.formats.model.folder import Continuous, GateWindow, Graph, Model
from swath.formats.normalisation import unchanged

MODEL = Model(Path("model"), "any", 2, None, unchanged(2), ("a", "b"), 64, ())
MODEL = replace(MODEL, continuous=Continuous(8, 32, 20), detector=Detector(Rules(), (1, 2), 2))


def trunk(first=TO_NCHW, last=TO_NHWC, layer="Relu", rereads=False, more=()):
    g = GraphWriter(Network.empty(Port("lines", "float32", (1, "h", "w", 2)), *more))
    x = g(layer, g("Transpose", "lines", perm=first))
    g.graph.outputs = [Port(g("Transpose", x, perm=last, output="p"), "float32", (1, "h", "w", 2))]
    if rereads:
        g("Shape", "lines")
    return g.graph


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"first": TO_NHWC}, "takes more than an image"),
        ({"rereads": True}, "takes more than an image"),
        ({"more": [Port("size", "int64", (2,))]}, "takes more than an image"),
        ({"last": TO_NCHW}, "p is not a map of features"),
    ],
)
def test_only_a_trunk_from_an_image_to_maps_streams(change, said):
    assert [node.op for node in graphs._channels_first(trunk()).nodes] == ["Relu"]
    with pytest.raises(NotStreamableError, match=said):
        graphs._channels_first(trunk(**change))


def test_a_gates_window_is_about_as_wide_as_the_one_it_was_trained_on():
    gated = trunk(layer="GlobalAveragePool")
    windows = [graphs._gate_window(gated, side) for side in (128, 512)]
    assert windows == [GateWindow(32, 2), GateWindow(64, 4)]
    assert graphs._gate_window(trunk(), 512) is None
    with pytest.raises(NotStreamableError, match="norms over the whole window"):
        graphs._gate_window(trunk(layer="InstanceNormalization"), 512)


def test_only_the_first_maps_stay_channels_first():
    network = Network.empty(Port("x", "float32", (1, 2, "h", "w")))
    network.outputs = [Port(network.add("Relu", "x"), "float32", (1, 2, "h", "w")) for _ in "abc"]
    ports = graphs.with_flight_ports(network, 3, channels_first=1).outputs
    assert [port.shape.index(2) for port in ports] == [1, 3, 3]


def test_noisier_rounding_excuses_more_but_never_rows_out_of_step():
    assert [*map(graphs.rounded_tolerance, (0.001, 0.015, 0.3))] == [0.02, 0.03, 0.05]


@pytest.mark.parametrize(
    ("precision", "family", "gap", "passes"),
    [
        ("fp32", "cpu", 0.0009, True),
        ("fp32", "cpu", 0.0011, False),
        ("fp32", "cpu", np.nan, False),
        ("int8", "cpu", 0.019, True),
        ("int8", "cpu", 0.021, False),
        ("int8", "tensorrt", 0, True),
        ("int8", "tensorrt", 0.06, False),
    ],
)
def test_strips_must_give_the_whole_images_maps(monkeypatch, precision, family, gap, passes):
    on_gpu, added = family == "tensorrt", []

    def maps():
        values = added[0][None] * 3.0
        values = values + gap * np.ptp(values)
        if on_gpu:
            values = (values / 4).round().clip(-128, 127).astype(np.int8).transpose(TO_NCHW)
        return [values]

    features = SimpleNamespace(start=lambda *_: None, add=added.append, end=list, close=list)
    features.view = lambda rect: SimpleNamespace(maps=maps)
    monkeypatch.setattr(graphs, "FeatureBuffer", lambda *_: features)
    monkeypatch.setattr(graphs, "Trunk", lambda *_: None)
    dtype = "float32" if precision == "fp32" else "int8"
    graph = Graph("a", "continuous", precision, family, dtype)
    whole = graphs._channels_first(trunk(layer="Identity"))
    if passes:
        graphs.check_strips(MODEL, graph, whole, 3, 4)
        assert len(added[0]) > 128 and not len(added[0]) % 32
    else:
        with pytest.raises(NotStreamableError, match="strips differ from the whole image"):
            graphs.check_strips(MODEL, graph, whole, 3, 4)


@pytest.mark.parametrize(
    ("ours", "theirs", "said"),
    [((8, 32), (9, 32), "differs from the CPU's"), ((8, 128), (8, 128), "make a window larger")],
)
def test_a_gpus_trunk_of_another_geometry_keeps_to_windows(monkeypatch, caplog, ours, theirs, said):
    streamed = SimpleNamespace(delay=theirs[0], multiple=theirs[1])
    monkeypatch.setattr(gpu_graphs, "stream", lambda *_, **__: (None, streamed))
    form = SimpleNamespace(trunk=Graph("a", "tiles", "fp16", "tensorrt"), dense={"trunk": None})
    build = Build(replace(MODEL, continuous=Continuous(*ours, 20)), None)
    gpu_graphs.add_gpu_streamed_trunks(build, [form])
    assert "FP16 keeps to windows" in caplog.text and said in caplog.text


def head_graph(head, moves, rows=3, reads=1, results=1):
    graph, x = Network.empty(Port("pooled", "uint8", ("boxes", rows, 3, 5))), "pooled"
    for op in moves:
        x = graph.add(op, x)
    inner = graph.add("Sum", *[x, "pooled"][:reads], output=f"{head}/sum")
    graph.add("Sum", *[graph.add("Relu", inner, output=f"{head}/relu"), inner][:results])
    return graph


def test_a_heads_own_layers_are_cut_out_with_their_depth():
    flat = heads._layers(head_graph("box1", ["Reshape", "Transpose"], rows=12), "box1")
    square = heads._layers(head_graph("mask", ["Transpose"]), "mask")
    assert (flat.inputs[0].shape[1], square.inputs[0].shape[1]) == (180, 5)
    assert [node.op for node in square.nodes] == ["Sum", "Relu"]


@pytest.mark.parametrize(
    ("head", "moves", "change"),
    [
        ("mask", ["DequantizeLinear", "Transpose"], {}),
        ("mask", ["Transpose"], {"reads": 2}),
        ("mask", ["Transpose"], {"results": 2}),
        ("mask", ["Transpose"], {"rows": 12}),
        ("mask", ["Reshape"], {}),
        ("box1", ["Transpose"], {}),
    ],
)
def test_a_head_that_is_no_plain_chain_stays_on_the_library(head, moves, change):
    with pytest.raises(NoKernelError):
        heads._layers(head_graph(head, moves, **change), head)


def mask_ending(size=1, op="DepthToSpace", block=2, **attrs):
    random = np.random.default_rng(0)
    g = GraphWriter(Network.empty(Port("x", "uint8", (1, 12, "y", "x"))))
    x = g("DequantizeLinear", g(op, "x", blocksize=block, **attrs), 0.5)
    weight, bias = (
        g("DequantizeLinear", random.integers(-9, 9, shape, dtype), np.array([0.25, 2]), axis=0)
        for shape, dtype in (((2, 3, size, size), np.int8), (2, np.int32))
    )
    y = g("Conv", x, weight, bias, kernel_shape=[size, size])
    g.graph.outputs = [Port(y, "float32", (1, "c", "rows", "columns"))]
    return g.graph


def test_the_last_layer_gives_the_same_before_the_doubling():
    x = np.random.default_rng(1).integers(0, 256, (1, 12, 3, 5), np.uint8)
    phases = logits(heads._unshuffled(mask_ending()), x).reshape(2, 2, 2, 3, 5)
    doubled = phases.transpose(2, 3, 0, 4, 1).reshape(1, 2, 6, 10)
    np.testing.assert_allclose(doubled, logits(mask_ending(), x))


@pytest.mark.parametrize("change", [{"size": 3}, {"mode": "CRD"}, {"op": "Relu"}, {"block": 4}])
def test_no_other_ending_is_moved(change):
    with pytest.raises(NoKernelError):
        heads._unshuffled(mask_ending(**change))


@pytest.mark.parametrize(
    ("kinds", "gap", "rows", "said"),
    [
        (["conv"], 0.019, 4, None),
        (["conv"], 0.021, 4, "the head's ending"),
        (["conv"], 0, 1, "the head's ending"),
        (["add"], 0, 4, "layers of its own"),
    ],
)
def test_a_plan_must_give_what_the_heads_graph_does(monkeypatch, kinds, gap, rows, said):
    g = GraphWriter(Network.empty(Port("pooled", "uint8", ("boxes", 1, 3, 5))))
    g("Conv", g.as_float("pooled"), np.ones((1, 1, 1, 1)), output="y")
    g.graph.outputs = [Port("y", "float32", ("boxes", 1, 3, 5))]
    runner = SimpleNamespace(close=list)
    runner.run = lambda feed: {"y": feed["pooled"][:rows] + gap * np.ptp(feed["pooled"])}
    monkeypatch.setattr(heads, "open_plan", lambda *_: runner)
    staged = SimpleNamespace(batch=lambda head: 4, job=str, model=MODEL, detector=MODEL.detector)
    plan = SimpleNamespace(layers=[SimpleNamespace(kind=kind) for kind in kinds])
    try:
        heads._check(staged, "box1", g.graph, plan)
    except NoKernelError as error:
        assert said and said in str(error)
    else:
        assert not said
