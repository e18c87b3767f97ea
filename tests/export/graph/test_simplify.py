"""Each spelling that `simplify` knows, and its near misses, against ONNX Runtime."""

import numpy as np
import pytest
from written_graphs import graph_of, noise, ops

from swath.export.graph.folds import rescale_bands
from swath.export.graph.probe import logits
from swath.export.graph.simplify import simplify


def simplified(build, sizes=((6, 6), (12, 18))):
    network = graph_of(build)
    simple = simplify(network, 6)
    for size in sizes:
        image = noise(1, 4, *size)
        expected = logits(network, image)
        np.testing.assert_allclose(logits(simple, image), expected, atol=1e-4, strict=True)
    return simple


@pytest.mark.parametrize("mode", ["SAME_UPPER", "SAME_LOWER", "VALID"])
@pytest.mark.parametrize(("kernel", "strides"), [((4, 3), (1, 2)), ((5, 4), (3, 1))])
def test_automatic_padding_is_written_out(mode, kernel, strides):
    simple = simplified(
        lambda g: g("Conv", "x", noise(2, 4, *kernel), strides=strides, auto_pad=mode)
    )
    attrs = simple.nodes[0].attrs
    assert "auto_pad" not in attrs and attrs["kernel_shape"] == list(kernel)


def test_automatic_padding_covers_a_dilated_pool():
    window = {"kernel_shape": [3, 2], "dilations": [2, 1], "auto_pad": "SAME_LOWER"}
    network = graph_of(lambda g: g("AveragePool", "x", **window), opset=19)
    lines, samples = logits(network, noise(1, 4, 6, 6)).shape[2:]
    top, left, bottom, right = simplify(network, 6).nodes[0].attrs["pads"]
    assert (6 + top + bottom - 4, 6 + left + right - 1) == (lines, samples)


def test_a_resize_to_a_size_holds_at_other_sizes_too():
    simple = simplified(lambda g: g("Resize", "x", "", "", [1, 4, 12, 18]), [(6, 6)])
    assert logits(simple, noise(1, 4, 5, 7)).shape == (1, 4, 10, 21)


def test_windows_and_resizes_of_another_rank_are_left_alone():
    def build(g):
        row = g("Conv", g("Reshape", "x", [1, 4, -1]), noise(2, 4, 3), auto_pad="SAME_UPPER")
        return g("Resize", row, "", "", [1, 2, 72])

    assert ops(simplified(build)) == "Reshape Conv Resize"


def up(g, kernel, strides, group=1, **attrs):
    weight = noise(4, 3, *kernel)
    return g("ConvTranspose", "x", weight, noise(3 * group), strides=strides, group=group, **attrs)


SHUFFLED = "Conv DepthToSpace"
TRANSPOSED = {
    "uneven": (lambda g: up(g, (5, 4), [3, 3], pads=[2, 0, 0, 1]), SHUFFLED),
    "grouped": (lambda g: up(g, (4, 4), [2, 2], 2, pads=[1] * 4), SHUFFLED),
    "dilated": (
        lambda g: up(g, (3, 2), [2, 2], dilations=[3, 3], pads=[4, 1, 2, 1], output_padding=[1, 0]),
        SHUFFLED,
    ),
    "no bias": (
        lambda g: g("ConvTranspose", "x", noise(4, 3, 2, 2), strides=[2, 2], group=2),
        SHUFFLED,
    ),
    "no stride": (lambda g: up(g, (3, 3), [1, 1], pads=[2, 0, 0, 2]), "Conv"),
    "two strides": (lambda g: up(g, (2, 3), [2, 3]), "ConvTranspose"),
    "overhanging": (lambda g: up(g, (3, 3), [2, 2]), "ConvTranspose"),
    "automatic": (lambda g: up(g, (2, 2), [2, 2], auto_pad="SAME_UPPER"), SHUFFLED),
    "rectified and read": (
        lambda g: g("Sub", g("Relu", y := up(g, (2, 2), [2, 2])), y),
        f"{SHUFFLED} Relu Sub",
    ),
}


@pytest.mark.parametrize("name", TRANSPOSED)
def test_a_transposed_convolution_is_split_if_it_scales_the_image_up(name):
    assert ops(simplified(TRANSPOSED[name][0])) == TRANSPOSED[name][1]


def stack(g, *parts, axis=0):
    return g("Concat", *(g("Unsqueeze", part, [axis]) for part in parts), axis=axis)


def pair(g, **how):
    return stack(g, "x", g("Tanh", "x"), **how)


def margins(g, sizes):
    return g("Pad", "x", g("Concat", [0] * 4, g("Mul", sizes, [0, 0, 1, 0]), axis=0))


STACKED, END = "Tanh Unsqueeze Unsqueeze Concat", 2**31
SIZES = {
    "empty pad": (lambda g: g("Relu", g("Pad", "x", [0] * 8)), "Relu"),
    "pad and crop": (lambda g: g("Pad", "x", [0, 0, 1, 0, 0, 0, -1, 0]), "Pad"),
    "whole slice": (lambda g: g("Relu", g("Slice", "x", [0], [END], [2], [1])), "Relu"),
    "flip": (lambda g: g("Slice", "x", [-1], [-END], [2], [-1]), "Slice"),
    "crop": (lambda g: g("Slice", "x", [1], [END], [2]), "Slice"),
    "idle reshape": (lambda g: g("Relu", g("Reshape", "x", g("Shape", "x"))), "Relu"),
    "steady margin": (lambda g: margins(g, g("Mod", g("Add", g("Shape", "x"), 1), 3)), "Pad"),
    "growing margin": (lambda g: margins(g, g("Shape", "x")), "Shape Mul Concat Pad"),
    "stacked sum": (lambda g: g("ReduceSum", pair(g), [0], keepdims=0), "Tanh Add"),
    "stacked mean": (
        lambda g: g("ReduceMean", pair(g, axis=4), axes=[-1], keepdims=0),
        "Tanh Add Div",
    ),
    "still stacked": (lambda g: g("ReduceSum", pair(g), [0]), f"{STACKED} ReduceSum"),
    "across the stack": (
        lambda g: g("ReduceSum", stack(g, *["x"] * 4, axis=1), [2], keepdims=0),
        "Unsqueeze " * 4 + "Concat ReduceSum",
    ),
    "a product": (
        lambda g: g("ReduceSum", g("Mul", y := g("Unsqueeze", "x", [0]), y), [0], keepdims=0),
        "Unsqueeze Mul ReduceSum",
    ),
    "joined images": (
        lambda g: g("ReduceSum", g("Concat", "x", g("Tanh", "x"), axis=1), [1]),
        "Tanh Concat ReduceSum",
    ),
}


@pytest.mark.parametrize("name", SIZES)
def test_only_idle_arithmetic_on_sizes_and_stacks_is_taken_out(name):
    assert ops(simplified(SIZES[name][0])) == SIZES[name][1]


def mean(g, x, *axes, keepdims=0):
    return g("ReduceMean", x, axes=list(axes), keepdims=keepdims)


def flat(g, op="GlobalAveragePool"):
    return g("Flatten", g(op, "x"))


def column(g, vector):
    return g("Reshape", vector, [1, 4, 1, 1])


def gate(inner):
    return lambda g: g("Mul", "x", column(g, inner(g)))


def eca(g):
    return g("Conv", g("Unsqueeze", flat(g), [1]), noise(1, 1, 3), noise(1), pads=[1, 1])


POOL = "GlobalAveragePool"
GATES = {
    "at once": (gate(lambda g: mean(g, "x", 2, -1)), f"{POOL} Mul"),
    "axis by axis": (gate(lambda g: mean(g, mean(g, "x", 3), 2)), f"{POOL} Mul"),
    "axes kept": (gate(lambda g: mean(g, mean(g, "x", 3, keepdims=1), 2)), f"{POOL} Mul"),
    "flattened": (
        gate(lambda g: g("ReduceMax", g("Reshape", "x", [1, 4, -1]), axes=[2])),
        "GlobalMaxPool Mul",
    ),
    "scaled layer": (
        gate(lambda g: g("Gemm", flat(g), noise(4, 4), noise(4), alpha=0.5, beta=3.0, transB=1)),
        f"{POOL} Conv Mul",
    ),
    "two layers": (
        gate(
            lambda g: g(
                "MatMul", g("PRelu", g("MatMul", flat(g), noise(4, 3)), noise(3)), noise(3, 4)
            )
        ),
        f"{POOL} Conv PRelu Conv Mul",
    ),
    "along the channels": (gate(eca), f"{POOL} Conv Mul"),
    "indexed": (
        gate(lambda g: g("Clip", g("Gather", g(POOL, "x"), 0, axis=2), "", 0.1)),
        f"{POOL} Clip Mul",
    ),
    "two pools": (
        gate(
            lambda g: g(
                "Gemm", g("Concat", flat(g), flat(g, "GlobalMaxPool"), axis=-1), noise(8, 4)
            )
        ),
        f"{POOL} GlobalMaxPool Concat Conv Mul",
    ),
    "expanded": (
        lambda g: g("Mul", "x", g("Expand", g(POOL, "x"), g("Shape", "x"))),
        f"{POOL} Mul",
    ),
}


@pytest.mark.parametrize("name", GATES)
def test_a_gate_becomes_pools_and_convolutions(name):
    assert ops(simplified(GATES[name][0])) == GATES[name][1]


def rounded(g, scale, **axis):
    return g("DequantizeLinear", g("QuantizeLinear", flat(g), scale, **axis), scale, **axis)


NO_GATES = {
    "reordered": gate(lambda g: g("Gather", flat(g), [2, 0, 3, 1], axis=1)),
    "softmax": gate(lambda g: g("Softmax", flat(g))),
    "a row": lambda g: mean(g, "x", 3, keepdims=1),
    "channels first": lambda g: mean(g, mean(g, "x", 1, keepdims=1), 2, 3, keepdims=1),
    "everything": lambda g: g("ReduceMean", "x"),
    "mean of maxima": gate(lambda g: mean(g, g("ReduceMax", "x", axes=[3]), 2)),
    "regrouped": lambda g: g("Unsqueeze", mean(g, g("Reshape", "x", [1, 2, -1]), 2), [2, 3]),
    "pooled row": gate(lambda g: g(POOL, g("Reshape", "x", [1, 4, -1]))),
    "spread": lambda g: g("Concat", "x", g("Expand", g(POOL, "x"), g("Shape", "x")), axis=1),
    "outer product": gate(lambda g: mean(g, g("Mul", flat(g), noise(3, 1)), 0)),
    "a column": gate(lambda g: g("Gemm", g("Transpose", flat(g)), noise(4, 4), transA=1)),
    "a column times a number": gate(lambda g: g("MatMul", g("Transpose", flat(g)), noise(1, 1))),
    "no batch": gate(lambda g: g("MatMul", g("Reshape", flat(g), [4]), noise(4, 4))),
    "times itself": lambda g: g("Mul", "x", g("Gemm", y := flat(g), y, transB=1)),
    "scales by channel": gate(lambda g: rounded(g, [0.1, 0.02, 0.03, 0.05], axis=1)),
    "with a pixel": gate(
        lambda g: g("Add", flat(g), g("Gather", g("Flatten", "x"), [0, 1, 2, 3], axis=1))
    ),
}


@pytest.mark.parametrize("name", NO_GATES)
def test_what_only_looks_like_a_gate_keeps_its_answer(name):
    simplified(NO_GATES[name])


def test_bands_are_rescaled_through_a_mirror_but_not_through_other_layers():
    scale, image = np.float32([2, 3, 0.5, 7]), noise(1, 4, 5, 6)
    pads = [0, 0, 1, 1] * 2

    def twice(g):
        first = g("Conv", g("Pad", "x", pads, mode="reflect"), noise(3, 4, 3, 3), noise(3))
        return g("Conv", g("Pad", first, pads, mode="edge"), noise(2, 3, 3, 3))

    found = logits(rescale_bands(graph_of(twice), scale), image / scale[:, None, None])
    np.testing.assert_allclose(found, logits(graph_of(twice), image), atol=1e-4)
    for build in (
        lambda g: g("Relu", "x"),
        lambda g: g("ConvTranspose", "x", noise(4, 4, 1, 1)),
        lambda g: g("Conv", "x", noise(4, 2, 1, 1), group=2),
        lambda g: g("Conv", "x", g("Relu", noise(4, 4, 1, 1))),
    ):
        assert rescale_bands(graph_of(build), scale) is None
