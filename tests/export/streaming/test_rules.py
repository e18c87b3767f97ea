"""Each streaming rule's delay, history and state, worked out by hand, and each refusal's reason."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import stream
from written_graphs import noise, ops

from swath.export.graph.network import Network, Node, Port, image_port
from swath.export.graph.probe import logits
from swath.export.graph.writer import GraphWriter
from swath.export.streaming.borders import absorb_pads
from swath.export.streaming.compiler import compile_streaming
from swath.export.streaming.state import NotStreamableError
from swath.export.streaming.trial import try_streamed

TILE = 12


def made(build, opset=19):
    g = GraphWriter(Network.empty(image_port("x", 4)))
    g.graph.opset = opset
    g.graph.outputs = [Port(build(g), "float32", ())]
    return g.graph


def window(lines, top=0, stride=1, dilation=1, bottom=None):
    """A window down the lines, padded so that the stride divides the height."""
    bottom = max(0, (lines - 1) * dilation + 1 - stride - top) if bottom is None else bottom
    steps = {"strides": [stride] * 2, "dilations": [dilation, 1]}
    return {"kernel_shape": [lines, 1], "pads": [top, 0, bottom, 0], **steps}


def conv(g, x, lines, *rest, **how):
    return g("Conv", x, noise(4, 4, lines, 1), **window(lines, *rest, **how))


def copied(g, x, mode, lines, top, bottom, stride=1):
    wide = g("Pad", x, [0, 0, top, 0, 0, 0, bottom, 0], mode=mode)
    return conv(g, wide, lines, 0, stride, bottom=0)


def resize(g, x, factor, across=None, **attrs):
    return g("Resize", x, "", [1.0, 1.0, factor, across or factor], **attrs)


def kept_rows(streamed):
    return [port.shape[2] for port in streamed.network.inputs[2:] if port.shape[1] > 1]


# name: (network, delay, history, the rows in each state)
LAGS = {
    "one pixel": (lambda g: conv(g, "x", 1), 0, 0, []),
    "only back": (lambda g: conv(g, "x", 4, 3), 0, 3, [3]),
    "only ahead": (lambda g: conv(g, "x", 4, 0), 3, 0, [3]),
    "dilated": (lambda g: conv(g, "x", 4, 2, dilation=3), 7, 2, [9]),
    "two layers": (lambda g: conv(g, conv(g, "x", 5, 3), 4, 1), 3, 4, [4, 3]),
    "shortcut": (lambda g: g("Add", "x", conv(g, "x", 5, 1)), 3, 1, [4, 3]),
    "coarse layer": (lambda g: resize(g, conv(g, conv(g, "x", 3, 0, 3), 4, 2), 3), 3, 9, [3]),
    "late stride": (lambda g: resize(g, conv(g, conv(g, "x", 2), 4, 1, 3), 3), 3, 4, [1, 3]),
    "skipped rows": (lambda g: resize(g, conv(g, conv(g, "x", 2), 1, 0, 3), 3), 3, 3, [1, 2]),
    "linear": (lambda g: resize(g, conv(g, "x", 3, 0, 3), 3, mode="linear"), 3, 6, [2]),
    "blocks": (
        lambda g: resize(g, g("SpaceToDepth", conv(g, "x", 2), blocksize=3), 3),
        3,
        3,
        [1, 2],
    ),
    "edge back": (lambda g: copied(g, "x", "edge", 4, 3, 0), 0, 3, [3]),
    "edge ahead": (lambda g: copied(g, "x", "edge", 4, 1, 2), 2, 1, [3]),
    "mirror back": (lambda g: copied(g, "x", "reflect", 4, 3, 0), 3, 3, [6]),
    "mirror ahead": (lambda g: copied(g, "x", "reflect", 4, 0, 3), 3, 3, [6]),
    "coarse edge": (
        lambda g: resize(g, copied(g, conv(g, "x", 3, 0, 3), "edge", 3, 2, 0), 3),
        0,
        9,
        [2],
    ),
    "edge with skipped rows": (
        lambda g: resize(g, copied(g, conv(g, "x", 2), "edge", 1, 0, 0, 3), 3),
        3,
        3,
        [1, 2],
    ),
}


@pytest.mark.parametrize("name", LAGS)
def test_a_stream_is_exact_and_waits_and_keeps_no_more_than_it_must(name):
    build, *lag = LAGS[name]
    network, image = made(build), noise(1, 4, 15, 6)
    streamed = compile_streaming(network, TILE)
    np.testing.assert_allclose(stream(streamed, image, [3, 6]), logits(network, image), atol=1e-3)
    assert [streamed.delay, streamed.history, kept_rows(streamed)] == lag


def test_a_window_that_never_leaves_the_image_needs_no_mask():
    network = made(lambda g: resize(g, g("AveragePool", "x", **window(3, 0, 3)), 3))
    assert ops(compile_streaming(network, TILE).network) == "AveragePool Resize"


def with_indices(g):
    g.graph.nodes.append(Node("MaxPool", ("x",), ("y", "places"), window(1)))
    return "y"


def scan(g, axis=2, **attrs):
    ports = [Port(name, "float32", (1, 4, TILE)) for name in ("line", "result")]
    body = Network([Node("Tanh", ("line",), ("result",))], {}, ports[:1], ports[1:]).to_onnx().graph
    axes = {"scan_input_axes": [axis], "scan_output_axes": [axis]}
    return g("Scan", "x", body=body, num_scan_inputs=1, **axes, **attrs)


REFUSED = [
    ("not an image", lambda g: g("ReduceMax", "x", [1], keepdims=0)),
    ("a few rows at a time", lambda g: g("Hardmax", "x")),
    ("lacks one row per line", lambda g: conv(g, "x", 2, 0, 2)),
    ("parameters depend on the image", lambda g: g("Conv", "x", "x")),
    ("differ in height", lambda g: g("Add", "x", conv(g, "x", TILE, 0, TILE))),
    ("constant that depends on the line", lambda g: g("Add", "x", noise(TILE, 1))),
    ("another axis", lambda g: g("Softmax", "x")),
    ("another axis", lambda g: g("Slice", "x", [0], [1])),
    ("another axis", lambda g: g("Gather", "x", [0])),
    ("each line by itself", lambda g: scan(g, 3)),
    ("each line by itself", lambda g: scan(g, scan_input_directions=[1])),
    ("pooling indices", with_indices),
    ("ceil_mode averages", lambda g: g("AveragePool", "x", ceil_mode=1, **window(2, 0, 2))),
    ("changes the size", lambda g: conv(g, "x", 3, bottom=0)),
    ("whole factor", lambda g: resize(g, "x", 1.5, 2)),
    ("whole factor", lambda g: resize(g, "x", 2, 1.5)),
    ("cubic resizing", lambda g: resize(g, "x", 2, mode="cubic")),
]


@pytest.mark.parametrize(("reason", "build"), REFUSED, ids=[each[0] for each in REFUSED])
def test_each_refusal_gives_its_reason(reason, build):
    with pytest.raises(NotStreamableError, match=f"cannot be streamed: .*{reason}"):
        compile_streaming(made(build), TILE)


def test_maps_share_a_delay_of_whole_strips_and_need_a_whole_square_stride():
    def maps(*builds):
        network = made(lambda g: "x")
        names = [build(GraphWriter(network)) for build in builds]
        network.outputs = [image_port(name, 4) for name in names]
        return compile_streaming(network, TILE, maps=True)

    streamed = maps(lambda g: conv(g, "x", 5), lambda g: conv(g, "x", 3, 0, 3))
    assert (streamed.delay, streamed.multiple, kept_rows(streamed)) == (6, 3, [4, 2, 2])
    for build in (
        lambda g: resize(g, "x", 2),
        lambda g: g("MaxPool", "x", **window(2, 0, 2) | {"strides": [2, 1]}),
    ):
        with pytest.raises(NotStreamableError, match="lacks one row per line"):
            maps(build)


@pytest.mark.parametrize(
    ("margins", "attrs", "absorbed"),
    [
        (([1, 2, 3, 4], "", [3, 2]), {}, [2, 1, 4, 3]),
        (([0, 0, 1, 2, 0, 0, 3, 4],), {}, [1, 2, 3, 4]),
        (([0, 1, 1, 0] * 2,), {}, None),
        (([0, 0, -1, 0] * 2,), {}, None),
        (([0, 0, 1] * 2,), {}, None),
        (("computed",), {}, None),
        (([0, 0, 1, 0] * 2,), {"ceil_mode": 1}, None),
        (([0, 0, 1, 0] * 2,), {"pads": [1, 0, 0, 0]}, None),
    ],
)
def test_only_a_copy_of_rows_and_columns_joins_an_unpadded_window(margins, attrs, absorbed):
    def build(g):
        return g("MaxPool", g("Pad", "x", *margins, mode="edge"), **{"pads": [0] * 4} | attrs)

    first = absorb_pads(made(build)).nodes[0]
    assert (first.op, first.attrs.get("pads")) == ("MaxPool" if absorbed else "Pad", absorbed)


@pytest.mark.parametrize(
    ("zero", "integer_state", "dtype"),
    [
        (np.uint8(90), True, "uint8"),
        (None, True, "uint8"),
        (np.uint8(90), False, "float32"),
        (np.int8(-9), True, "float32"),
        (np.uint8([90, 3, 200, 17]), True, "float32"),
    ],
)
def test_rows_are_kept_as_bytes_only_on_one_unsigned_grid(zero, integer_state, dtype):
    def build(g):
        grid = [0.03] if zero is None else [np.full(zero.shape, 0.03), zero]
        return conv(g, g("DequantizeLinear", g("QuantizeLinear", "x", *grid), *grid), 3, 1)

    network, image = made(build), noise(1, 4, 5, 3)
    streamed = compile_streaming(network, TILE, integer_state)
    assert streamed.network.inputs[2].dtype == dtype
    np.testing.assert_allclose(stream(streamed, image, [2]), logits(network, image), atol=1e-4)


@pytest.mark.parametrize("gain", [1e-4, 1e4])
def test_the_trial_finds_a_wrong_stream_whatever_the_size_of_the_logits(gain):
    def build(g):
        return g("Mul", resize(g, conv(g, conv(g, "x", 7, 1, 3), 4, 1), 3), gain)

    network = made(build)
    streamed = compile_streaming(network, TILE)
    try_streamed(streamed, made(lambda g: g("Mul", build(g), 1.00001)), TILE)
    for wrong, whole in (
        (replace(streamed, delay=streamed.delay - 1), network),
        (streamed, made(lambda g: g("Mul", build(g), 1.02))),
    ):
        with pytest.raises(ValueError, match="strips differ from the whole image"):
            try_streamed(wrong, whole, TILE)


def test_the_trial_spares_a_network_that_rounds():
    streamed = compile_streaming(made(lambda g: g("Relu", "x")), TILE)
    assert try_streamed(streamed, made(lambda g: g("Round", "x")), TILE) is None
