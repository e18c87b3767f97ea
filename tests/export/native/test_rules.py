"""Each operator's native rule: its result in float against ONNX Runtime, and what it refuses."""

from types import SimpleNamespace

import numpy as np
import pytest
from engine_cases import run
from written_graphs import graph_of, noise

from swath.cpp_ext.engine import Engine, instruction_sets
from swath.export.graph.network import Node, Port
from swath.export.graph.probe import logits
from swath.export.native.draft import NoKernelError
from swath.export.native.lowering import native_plan, plan_for

SIDE, POOL = 12, "GlobalAveragePool"
needs_engine = pytest.mark.skipif(not instruction_sets(), reason="installed without a compiler")


def conv(g, x="x", kernel=(1, 1), out=4, depth=4, **attrs):
    return g("Conv", x, noise(out, depth, *kernel) / 2, noise(out), kernel_shape=kernel, **attrs)


def halved(g, x="x"):
    return g("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])


def resize(g, x, factor=2, **attrs):
    return g("Resize", x, "", [1.0, 1.0, factor, factor], **attrs)


def pad(g, x, top, left, bottom, right, **attrs):
    return g("Pad", x, [0, 0, top, left, 0, 0, bottom, right], **attrs)


def rounded(g, x, scale=1 / 32, zero=128):
    grid = scale, np.uint8(zero)
    return g("DequantizeLinear", g("QuantizeLinear", x, *grid), *grid)


def split(g, *sizes, count=2, **attrs):
    outputs = tuple(map(g.graph.fresh, ["part"] * count))
    g.graph.nodes.append(Node("Split", ("x", *map(g.graph.constant, sizes)), outputs, attrs))
    return g("Concat", *outputs[::-1], axis=1)


def int8_conv(g, x, weight=None, zero=0, scales=4):
    weight = np.int8(noise(4, 4, 1, 1) * 20) if weight is None else weight
    scale = np.full(scales, 1 / 64)
    weight = g("DequantizeLinear", weight, scale, np.full(scales, zero, weight.dtype), axis=0)
    bias = g("DequantizeLinear", np.int32([300, -70, 9, 1000]), scale / 32, axis=0)
    return g("Conv", x, weight, bias, kernel_shape=[1, 1])


def gate(g, pooled=None, out=4, group=1, slope=None):
    x = rounded(g, "x")
    hidden = conv(g, g(POOL, pooled or x), out=2, depth=4 // group, group=group)
    hidden = g("Relu", hidden) if slope is None else g("PRelu", hidden, slope)
    return rounded(g, g("Mul", g("Sigmoid", conv(g, hidden, out=out, depth=2)), x), 1 / 64)


def norm(g):
    return g(
        "BatchNormalization", "x", noise(4), noise(5)[1:], noise(6)[2:], [0.6, 2, 3, 4], epsilon=0.4
    )


def ceiled(g, x, kernel, pads):
    window = {"kernel_shape": [kernel] * 2, "strides": [3, 3], "pads": pads}
    return resize(g, g("MaxPool", x, ceil_mode=1, **window), 3)


def squashed(g, count):
    x = "x"
    for _ in range(count):
        x = g("Tanh", x)
    return x


AROUND = {"kernel_shape": [3, 3], "pads": [1] * 4}
# name: (network, the kinds of its layers)
RUNS = {
    "uneven window": (
        lambda g: conv(g, "x", (3, 2), dilations=[2, 3], pads=[3, 1, 1, 2]),
        "float_conv",
    ),
    "mirror taken over": (
        lambda g: conv(g, pad(g, "x", 2, 1, 1, 0, mode="reflect"), (4, 2)),
        "float_conv",
    ),
    "mirror and zeros": (
        lambda g: conv(g, pad(g, "x", 1, 2, 2, 1, mode="edge"), (5, 5), pads=[1, 0, 0, 1]),
        "max_pool float_conv",
    ),
    "padded afterwards": (
        lambda g: g("Pad", conv(g, "x", (4, 3)), [2, 1, 0, 2], "", [3, 2]),
        "float_conv max_pool",
    ),
    "mean of what is there": (lambda g: g("AveragePool", "x", **AROUND), "average_pool"),
    "mean with zeros": (
        lambda g: g("AveragePool", "x", count_include_pad=1, **AROUND),
        "average_pool",
    ),
    "rounded up": (lambda g: ceiled(g, "x", 4, [0] * 4), "max_pool copy"),
    "no window past the edge": (lambda g: ceiled(g, "x", 2, [0] * 4), "max_pool copy"),
    "joined as it reads": (
        lambda g: conv(g, g("Concat", "x", g("Exp", "x"), axis=1), depth=8),
        "formula float_conv",
    ),
    "joined for its groups": (
        lambda g: conv(g, g("Concat", "x", g("Exp", "x"), axis=1), depth=2, group=4),
        "formula copy float_conv",
    ),
    "nothing to round": (lambda g: ceiled(g, "x", 3, [0] * 4), "max_pool copy"),
    "shrunk, then rounded up": (
        lambda g: ceiled(g, conv(g, "x", (2, 2)), 3, [0] * 4),
        "float_conv max_pool copy",
    ),
    "linear": (lambda g: resize(g, halved(g), mode="linear"), "max_pool resize"),
    "shrunk and enlarged": (
        lambda g: pad(g, resize(g, conv(g, "x", (6, 9), strides=[3, 3]), 3), 1, 2, 2, 4),
        "float_conv copy max_pool",
    ),
    "pooled and spread": (lambda g: resize(g, g(POOL, "x"), SIDE), "average_pool formula"),
    **{
        mode: (
            lambda g, mode=mode: g(
                "DepthToSpace", conv(g, halved(g), out=12), blocksize=2, mode=mode
            ),
            "max_pool float_conv copy",
        )
        for mode in ("CRD", "DCR")
    },
    "gather": (lambda g: g("Gather", "x", [3, -3, 0], axis=-3), "copy"),
    "backwards": (lambda g: g("Slice", "x", [3], [0], [1], [-2]), "copy"),
    "split by sizes": (lambda g: split(g, [1, 3], axis=1), "copy copy copy"),
    "split evenly": (lambda g: split(g, axis=-3, num_outputs=2), "copy copy copy"),
    "channel mean": (lambda g: g("ReduceMean", "x", [1]), "float_conv"),
    "channel sum": (lambda g: g("ReduceSum", "x", [1]), "float_conv"),
    "channel maximum": (lambda g: g("ReduceMax", "x", [-3]), "channel_max"),
    "norm": (norm, "formula"),
    "a chain": (lambda g: g("Sub", g("Mul", g("Exp", "x"), noise(4, 1, 1)), "x"), "formula"),
    "a long chain": (lambda g: squashed(g, 5), "formula formula"),
    "narrow formula": (
        lambda g: g("Mul", "x", g("Sigmoid", g("ReduceMax", "x", [1]))),
        "channel_max formula formula",
    ),
    "pooled formula": (
        lambda g: g("Mul", "x", g("Sub", g(POOL, "x"), g("GlobalMaxPool", "x"))),
        "average_pool max_pool formula formula",
    ),
    "clip": (lambda g: g("Clip", "x", -0.3, 0.7), "formula"),
    "leaky": (lambda g: g("PRelu", "x", noise(4, 1, 1)), "formula"),
    "mean": (lambda g: g("Mean", "x", g("Pow", "x", 4.0), noise(1, 4, 1, 1)), "formula"),
    **{
        op: (lambda g, op=op: g(op, "x", alpha=0.3), "formula")
        for op in ("Elu", "Celu", "Selu", "LeakyRelu", "HardSigmoid")
    },
    "limits in bytes": (lambda g: rounded(g, g("Clip", "x", -0.5, 0.75), zero=90), "formula"),
    "no lower limit": (lambda g: rounded(g, g("Clip", "x", "", 0.75)), "formula"),
    "bytes again": (lambda g: rounded(g, rounded(g, "x"), 3 / 32, 99), "formula formula"),
    "bytes of a copy": (lambda g: rounded(g, g("Gather", "x", [1, 0], axis=1)), "copy formula"),
    "read as float too": (
        lambda g: g("Add", rounded(g, y := g("Neg", "x")), y),
        "formula formula formula",
    ),
    "two scales joined": (
        lambda g: g("Concat", rounded(g, "x"), rounded(g, "x", 1 / 8), axis=1),
        "formula formula formula formula copy",
    ),
    "int8": (lambda g: int8_conv(g, rounded(g, "x")), "formula conv"),
    "int8 to far finer bytes": (
        lambda g: rounded(g, int8_conv(g, rounded(g, "x")), 2.0**-28),
        "formula conv formula",
    ),
    "int8 to fine bytes": (
        lambda g: rounded(g, int8_conv(g, rounded(g, "x")), 2.0**-20),
        "formula conv",
    ),
    "gate": (gate, "formula gate"),
    "gate with a slope": (lambda g: gate(g, slope=[[[3.0]], [[-2.0]]]), "formula gate"),
    **{
        f"gate with {name}": (
            lambda g, how=how: gate(g, **how),
            "formula average_pool float_conv formula float_conv formula formula",
        )
        for name, how in {
            "groups": {"group": 2},
            "one result": {"out": 1},
            "another source": {"pooled": "x"},
        }.items()
    },
}


@needs_engine
@pytest.mark.parametrize("name", RUNS)
def test_the_engine_gives_what_the_graph_gives(name):
    build, kinds = RUNS[name]
    network, image = graph_of(build, opset=18), noise(1, SIDE, SIDE, 4)
    plan, expected = native_plan(network, SIDE), logits(network, np.moveaxis(image, -1, 1))
    found = run(Engine(plan, SIDE, SIDE, 1, logits=True), image, SIDE, expected.shape)
    assert np.mean(np.isclose(found, expected, 1e-4, 1e-4 * np.ptp(expected))) > 0.995
    assert " ".join(layer.kind for layer in plan.layers) == kinds


def with_indices(g):
    g.graph.nodes.append(Node("MaxPool", ("x",), ("y", "places"), AROUND))
    return "y"


def foreign(g):
    g.graph.nodes.append(Node("Relu", ("x",), ("y",), domain="other"))
    return "y"


def shrunk(g):
    return conv(g, "x", (3, 3))


# name: (network, what the refusal names)
REFUSED = {
    "another domain": (foreign, "Relu"),
    "two strides": (lambda g: conv(g, strides=[1, 2]), "Conv"),
    "automatic pads": (lambda g: conv(g, auto_pad="SAME_UPPER"), "Conv"),
    "1-d window": (lambda g: conv(g, kernel=[1]), "Conv"),
    "window on a vector": (lambda g: conv(g, g(POOL, "x"), (3, 3), pads=[1] * 4), "Conv"),
    "grown vector": (lambda g: conv(g, g(POOL, "x"), pads=[0, 0, 1, 1]), "Conv"),
    "int8 on floats": (lambda g: int8_conv(g, "x"), "Conv"),
    **{
        name: (lambda g, how=how: int8_conv(g, rounded(g, "x"), **how), "Conv")
        for name, how in {
            "wide weights": {"weight": np.full((4, 4, 1, 1), -65, np.int8)},
            "unsigned weights": {"weight": np.ones((4, 4, 1, 1), np.uint8)},
            "weights off zero": {"zero": 3},
            "one scale": {"scales": 1},
        }.items()
    },
    "computed weights": (
        lambda g: g("Conv", "x", g("Neg", noise(4, 4, 1, 1)), kernel_shape=[1, 1]),
        "Conv",
    ),
    "pool with indices": (with_indices, "MaxPool"),
    "mean past the edge": (
        lambda g: g("AveragePool", "x", count_include_pad=1, ceil_mode=1, **AROUND),
        "AveragePool",
    ),
    "pool of a part": (lambda g: g(POOL, shrunk(g)), POOL),
    "padded vector": (lambda g: pad(g, g(POOL, "x"), 1, 1, 1, 1), "Pad"),
    "wrapped": (lambda g: pad(g, "x", 1, 1, 1, 1, mode="wrap"), "Pad"),
    "cropped": (lambda g: pad(g, "x", 1, 0, -1, 0), "Pad"),
    "padded channels": (lambda g: g("Pad", "x", [0, 1] + [0] * 6), "Pad"),
    "padded with 2": (lambda g: g("Pad", "x", [0, 0, 1, 1] * 2, 2.0), "Pad"),
    "too few margins": (lambda g: g("Pad", "x", [0] * 6), "Pad"),
    "computed margins": (lambda g: g("Pad", "x", g("Neg", [0] * 8)), "Pad"),
    "joined lines": (lambda g: g("Concat", "x", "x", axis=2), "Concat"),
    "joined to a constant": (lambda g: g("Concat", "x", g("Neg", noise(1)), axis=1), "Neg"),
    "half a step": (lambda g: resize(g, halved(g), 1.5), "Resize"),
    "resized by axes": (lambda g: resize(g, halved(g), axes=[0, 1, 3, 2]), "Resize"),
    "resized to a size": (lambda g: g("Resize", halved(g), "", "", [1, 4, 12, 12]), "Resize"),
    "cubic": (lambda g: resize(g, halved(g), mode="cubic"), "Resize"),
    "unknown grid": (
        lambda g: resize(g, halved(g), mode="linear", coordinate_transformation_mode="other"),
        "Resize",
    ),
    "enlarged image": (lambda g: resize(g, "x"), "a layer larger"),
    "vector spread unevenly": (lambda g: resize(g, g(POOL, "x"), 5), "a layer larger"),
    "chosen lines": (lambda g: g("Gather", "x", [1], axis=2), "Gather"),
    "one channel": (lambda g: g("Gather", "x", 1, axis=1), "Gather"),
    "no channel": (lambda g: g("Slice", "x", [2], [2], [1]), "Slice"),
    "split lines": (lambda g: split(g, axis=2), "Split"),
    "mean of lines": (lambda g: g("ReduceMean", "x", axes=[2]), "ReduceMean"),
    "axis dropped": (lambda g: g("ReduceMax", "x", axes=[1], keepdims=0), "ReduceMax"),
    "fifth power": (lambda g: g("Pow", "x", 5.0), "a power"),
    "power by channel": (lambda g: g("Pow", "x", np.full((4, 1, 1), 2.0)), "a power"),
    "centred": (lambda g: g("Sub", "x", g(POOL, "x")), "Sub"),
    "gain by column": (lambda g: g("Mul", "x", noise(SIDE)), "Mul"),
    "gain by line": (lambda g: g("Mul", "x", noise(1, SIDE, 1)), "Mul"),
    "two sizes": (lambda g: g("Add", "x", halved(g)), "Add"),
    "nine terms": (lambda g: g("Sum", *(conv(g) for _ in range(9))), "Sum"),
    "a part gated": (lambda g: g("Mul", shrunk(g), g(POOL, "x")), "Mul"),
    "signed bytes": (lambda g: g("QuantizeLinear", "x", 0.1, np.int8(0)), "QuantizeLinear"),
    "no zero point": (lambda g: g("QuantizeLinear", "x", 0.1), "QuantizeLinear"),
    "many scales": (lambda g: g("QuantizeLinear", "x", noise(4), np.uint8(0)), "QuantizeLinear"),
    "read on another scale": (
        lambda g: g(
            "DequantizeLinear", g("QuantizeLinear", "x", 0.1, np.uint8(0)), 0.2, np.uint8(0)
        ),
        "DequantizeLinear",
    ),
    "small logits": (halved, "logits of another size"),
    "cropped logits": (shrunk, "logits of another size"),
    "no layer": (lambda g: g("Identity", "x"), "logits of another size"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_has_no_kernel_is_refused_by_name(name):
    build, culprit = REFUSED[name]
    with pytest.raises(NoKernelError, match=f"no kernel for {culprit}"):
        native_plan(graph_of(build), SIDE)


@pytest.mark.parametrize("build", [shrunk, lambda g: g(POOL, "x")])
def test_a_map_needs_a_stride(build):
    with pytest.raises(NoKernelError, match="a map that no stride relates"):
        native_plan(graph_of(build), SIDE, maps=True)


def test_an_integer_input_needs_a_scale():
    network = graph_of(halved)
    network.inputs = [Port("x", "uint8", (1, 4, SIDE, SIDE))]
    with pytest.raises(NoKernelError, match="an integer input that has no scale"):
        native_plan(network, SIDE)


def test_a_plan_must_fit_the_models_delay():
    def model(delay):
        stream = SimpleNamespace(gate_window=None, delay=delay, multiple=1)
        return SimpleNamespace(tile=SIDE, continuous=stream)

    network = graph_of(lambda g: conv(g, "x", (5, 5), pads=[2] * 4))
    assert len(plan_for(network, model(2)).layers) == 1
    with pytest.raises(NoKernelError, match="this geometry"):
        plan_for(network, model(1))


def test_a_mirror_on_bytes_is_taken_over_by_the_layer_after_it():
    def build(g):
        grid = 1 / 32, np.uint8(128)
        wide = pad(g, g("QuantizeLinear", "x", *grid), 1, 1, 1, 1, mode="reflect")
        return conv(g, g("DequantizeLinear", wide, *grid), (3, 3))

    _, last = native_plan(graph_of(build), SIDE).layers
    assert (last.window.border, last.window.before) == ("reflect", (1, 1))
