"""Each dense rule on a graph of a few nodes, against ONNX Runtime on the graph as it was."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from written_graphs import graph_of, noise, ops

from swath.export.graph.dense.lowering import channels_first, dense_classifier
from swath.export.graph.dense.patchwise import patch_by_patch, patch_cost
from swath.export.graph.dense.views import NoDenseFormError
from swath.export.graph.network import TO_NCHW, TO_NHWC, Node
from swath.export.graph.probe import logits

PATCH, END = (5, 4), 2**31


def classifier(build):
    return graph_of(lambda g: g("Flatten", build(g)))


def head(g, x, count):
    return g("MatMul", g("Flatten", x), noise(count, 3))


def pixel(g, line=2, sample=2):
    return g("Gather", g("Gather", "x", sample, axis=3), line, axis=2)


def spectrum(g):
    """Of 11 values, as `[1, 1, 11]`."""
    return g("Unsqueeze", g("MatMul", pixel(g), noise(4, 11)), [1])


def part(g, line, sample, lines=2, samples=2):
    return g("Slice", "x", [line, sample], [line + lines, sample + samples], [2, 3])


def split(g):
    outputs = ("a", "b", "c")
    sizes = g.graph.constant([2, 5, 4])
    g.graph.nodes.append(Node("Split", (spectrum(g), sizes), outputs, {"axis": 2}))
    return g("Concat", "c", "a", "b", axis=2)


def by_patches(network, image, patch=PATCH):
    windows = sliding_window_view(image[0], (4, *patch))[0]
    scores = logits(network, windows.reshape(-1, 4, *patch))
    return scores.T.reshape(-1, *windows.shape[:2])


DENSE = {
    **{f"pixel {at}": lambda g, at=at: pixel(g, *at) for at in [(0, 3), (4, 0), (2, 1), (3, 2)]},
    "scaled layer": lambda g: g(
        "Gemm", pixel(g), noise(3, 4), noise(3), alpha=0.5, beta=3.0, transB=1
    ),
    "norm": lambda g: g(
        "BatchNormalization",
        pixel(g),
        noise(4),
        noise(5)[1:],
        noise(6)[2:],
        [0.6, 2, 3, 4],
        epsilon=0.4,
    ),
    "layer norm": lambda g: g(
        "LayerNormalization", spectrum(g), noise(11), noise(12)[1:], epsilon=0.4
    ),
    "norm without offset": lambda g: g("LayerNormalization", pixel(g), noise(4), axis=1),
    "softmax": lambda g: g("Softmax", spectrum(g)),
    **{
        f"{kind} over {axes}": lambda g, kind=kind, axes=axes: g(
            f"Reduce{kind}", part(g, 1, 0, 3, 2), axes=axes
        )
        for kind in ("Mean", "Min", "L1", "L2", "SumSquare")
        for axes in ([-1, 2], [1, 2, 3])
    },
    **{
        f"{kind} of {count}": lambda g, kind=kind, count=count: g(
            f"Reduce{kind}",
            g("Reshape", g("MatMul", pixel(g), noise(4, 2 * count)), [1, count, 2]),
            *[[1]] * (kind == "Sum"),
            **({} if kind == "Sum" else {"axes": [1]}),
        )
        for kind in ("Mean", "Sum", "Max")
        for count in (3, 9)
    },
    "mean of a column": lambda g: g("ReduceMean", part(g, 0, 1, 5, 1), axes=[2]),
    "spaced maximum": lambda g: g(
        "ReduceMax", g("Slice", "x", [0, 0], [END, END], [2, 3], [2, 3]), axes=[2, 3]
    ),
    "shifted difference": lambda g: head(g, g("Sub", part(g, 0, 2), part(g, 3, 1)), 16),
    "gain by place": lambda g: head(g, g("Relu", g("Mul", part(g, 1, 1), noise(2, 2))), 16),
    "corner window": lambda g: g("Conv", part(g, 3, 0), noise(3, 4, 2, 2)),
    "split": split,
    "expanded": lambda g: g("Mul", g("Expand", spectrum(g), [1, 2, 11]), noise(2, 11)),
    "clipped above": lambda g: g("Clip", pixel(g), "", 0.2),
    **{
        f"{mode} pad": lambda g, mode=mode: g(
            "Conv", g("Pad", spectrum(g), [0, 0, 2, 0, 0, 1], mode=mode), noise(2, 1, 3)
        )
        for mode in ("constant", "reflect")
    },
    "padded and joined": lambda g: head(
        g, g("Concat", g("Relu", pixel(g)), g("Pad", pixel(g), [0, 1, 0, 2]), axis=1), 11
    ),
    "rejoined": lambda g: g(
        "Neg", g("Gather", g("Concat", g("Abs", pixel(g)), pixel(g), axis=1), [4, 6, 5, 7], axis=1)
    ),
    **{
        mode: lambda g, mode=mode: g(
            "Conv", spectrum(g), noise(2, 1, 5), strides=[3], auto_pad=mode
        )
        for mode in ("SAME_UPPER", "SAME_LOWER")
    },
    "dilated": lambda g: g("Conv", spectrum(g), noise(2, 1, 4), dilations=[3], pads=[2, 0]),
    "pool past the end": lambda g: g(
        "MaxPool", spectrum(g), kernel_shape=[3], strides=[3], dilations=[2], ceil_mode=1
    ),
    "mean with zeros": lambda g: g(
        "AveragePool", spectrum(g), kernel_shape=[3], pads=[1, 1], count_include_pad=1
    ),
}


@pytest.mark.parametrize("name", DENSE)
def test_a_dense_network_scores_each_patch_as_its_classifier_does(name):
    network, image = classifier(DENSE[name]), noise(1, 4, 7, 6)
    found = logits(dense_classifier(network, PATCH), image)[0]
    assert found.shape[1:] == (7, 6)
    np.testing.assert_allclose(found[:, 2:5, 2:5], by_patches(network, image), atol=1e-4)


def with_indices(g):
    g.graph.nodes.append(Node("MaxPool", ("x",), ("y", "places"), {"kernel_shape": list(PATCH)}))
    return "y"


def wide(g, count):
    return g("Unsqueeze", g("MatMul", pixel(g), noise(4, count)), [1])


NOT_DENSE = [
    ("reduces the whole batch", lambda g: g("ReduceMax", "x")),
    ("another axis than a pixel's channels", lambda g: g("Softmax", "x", axis=2)),
    ("another axis", lambda g: g("Softmax", g("Reshape", pixel(g), [1, 2, 2]))),
    ("not an image", lambda g: g("Concat", pixel(g), noise(1, 2), axis=1)),
    ("not an image", lambda g: g("Concat", "x", noise(1, 2, *PATCH), axis=1)),
    ("parameters that depend", lambda g: g("Gemm", pixel(g), pixel(g), transB=1)),
    ("computes with padding", lambda g: g("Exp", g("Pad", pixel(g), [0, 1, 0, 0]))),
    ("rest of its patch", lambda g: g("Mul", part(g, 0, 0, 3, 1), part(g, 1, 1, 1, 1))),
    ("rest of its patch", lambda g: g("Mul", part(g, 0, 0, 1, 3), part(g, 1, 1, 1, 1))),
    ("no linear layer", lambda g: g("Gemm", pixel(g), noise(1, 3), transA=1)),
    ("no linear layer", lambda g: g("MatMul", spectrum(g), noise(1, 11, 2))),
    ("fewer values", lambda g: g("AveragePool", spectrum(g), kernel_shape=[3], pads=[1, 1])),
    (
        "fewer values",
        lambda g: g(
            "AveragePool",
            spectrum(g),
            kernel_shape=[3],
            strides=[3],
            ceil_mode=1,
            count_include_pad=1,
        ),
    ),
    ("gives indices", with_indices),
    ("different places", lambda g: part(g, 0, 0, 2, 1)),
    ("different places", lambda g: part(g, 0, 0, 1, 2)),
    ("cuts the image", lambda g: g("Pad", pixel(g), [0, -1, 0, 0])),
    ("another value than 0", lambda g: g("Pad", pixel(g), [0, 1, 0, 0], 2.0)),
    ("pads inside", lambda g: g("Pad", "x", [0, 0, 1, 0] * 2)),
    (
        "different window at each place",
        lambda g: g("ReduceSum", g("Gather", "x", [[0, 1], [1, 4]], axis=2), [3]),
    ),
    ("uneven window", lambda g: g("ReduceMax", g("Gather", "x", [0, 1, 3], axis=2), axes=[2])),
    ("uneven window", lambda g: g("ReduceMax", g("Flatten", "x"), axes=[1])),
    ("too large", lambda g: wide(g, 4097)),
    ("mostly zeros", lambda g: g("Conv", wide(g, 1500), noise(1, 1, 3))),
    ("no form as a convolution", lambda g: g("Hardmax", pixel(g))),
]


@pytest.mark.parametrize(("reason", "build"), NOT_DENSE, ids=[each[0] for each in NOT_DENSE])
def test_a_classifier_without_a_dense_form_says_why(reason, build):
    with pytest.raises(NoDenseFormError, match=reason):
        dense_classifier(classifier(build), PATCH)


def test_a_grouped_layer_stays_grouped_and_a_centred_one_needs_no_shift():
    network = classifier(lambda g: g("Conv", "x", noise(6, 2, *PATCH), group=2))
    (layer,) = dense_classifier(network, PATCH).nodes
    assert layer.attrs["group"] == 2 and layer.attrs["pads"] == [2, 2, 2, 1]
    lopsided = classifier(lambda g: g("GlobalMaxPool", part(g, 1, 0, 4, 3)))
    assert ops(dense_classifier(lopsided, PATCH)) == "MaxPool"


def test_a_part_of_a_concatenation_is_read_from_its_source():
    def build(g):
        joined = g("Concat", g("Abs", pixel(g)), g("Exp", pixel(g)), axis=1)
        return g("Slice", joined, [4], [8], [1])

    assert ops(dense_classifier(classifier(build), PATCH)) == "Exp"


def test_a_window_with_tens_of_millions_of_weights_is_refused():
    def build(g):
        deep = g("Conv", "x", noise(1400, 4, 1, 1))
        return g("Conv", deep, noise(1400, 1, *PATCH), group=1400)

    with pytest.raises(NoDenseFormError, match="too large"):
        dense_classifier(classifier(build), PATCH)


@pytest.mark.parametrize("patch", [(4, 3), (3, 4), (1, 2), (2, 1)])
def test_patch_by_patch_puts_the_pixel_past_the_middle_of_an_even_side(patch):
    network, image = graph_of(lambda g: head(g, "x", 4 * patch[0] * patch[1])), noise(1, 4, 5, 6)
    margins = {1: (0, 0), 2: (1, 0), 3: (1, 1), 4: (2, 1)}
    padded = np.pad(image, [(0, 0), (0, 0), *(margins[side] for side in patch)])
    found = logits(patch_by_patch(network, patch, 3), image)[0]
    np.testing.assert_allclose(found, by_patches(network, padded, patch), atol=1e-4)
    assert patch_cost(network, patch) == 12 * patch[0] * patch[1]


def last(inner):
    return lambda g: g("Transpose", inner(g, g("Transpose", "x", perm=TO_NHWC)), perm=TO_NCHW)


def cube(inner):
    return lambda g: g("Squeeze", inner(g, g("Unsqueeze", "x", [1])), [1])


def cube_pool(op, **attrs):
    return cube(lambda g, x: g(op, x, kernel_shape=[2, 3, 3], pads=[0, 1, 1] * 2, **attrs))


BROUGHT_BACK = {
    "gain by band": last(lambda g, x: g("Mul", x, noise(4))),
    "gate": last(lambda g, x: g("Mul", x, g("ReduceMean", x, axes=[1, 2]))),
    "pooled": last(lambda g, x: g("ReduceMax", x, axes=[1, 2])),
    "mirrored": last(lambda g, x: g("Pad", x, [0, 2, 0, 1, 0, 1, 3, 0], mode="reflect")),
    "filled": last(lambda g, x: g("Pad", x, [0, 2, 0, 0, 0, 1, 3, 0], 2.0)),
    "padded and pooled": last(
        lambda g, x: g("ReduceMean", g("Pad", x, [0, 2, 0, 0, 0, 1, 3, 0]), axes=[1, 2])
    ),
    "chosen bands": last(lambda g, x: g("Gather", x, [3, 1], axis=3)),
    "cube mean": cube_pool("AveragePool", count_include_pad=1),
    "cube stride": cube(lambda g, x: g("MaxPool", x, kernel_shape=[2, 1, 1], strides=[1, 2, 2])),
    "cube window": cube(
        lambda g, x: g(
            "Conv",
            x,
            noise(1, 1, 2, 3, 2),
            strides=[1, 2, 1],
            dilations=[2, 1, 3],
            pads=[1, 2, 0] * 2,
        )
    ),
    "cropped": last(lambda g, x: g("Slice", x, [1], [END], [1])),
}
LEFT = {
    "gain by column": last(lambda g, x: g("Mul", x, noise(6, 1))),
    "divided by the size": last(lambda g, x: g("Div", x, g.as_float(g("Size", "x")))),
    "padded by the size": last(
        lambda g, x: g("Pad", x, g("Concat", [0] * 4, g("Shape", "x"), axis=0))
    ),
    "padded bands": last(lambda g, x: g("Pad", x, [0, 0, 0, 1] * 2)),
    "mean of a column": last(lambda g, x: g("Sub", x, g("ReduceMean", x, axes=[1]))),
    "sum of the image": last(lambda g, x: g("ReduceSum", x, [1, 2])),
    "two sizes": last(
        lambda g, x: g("Concat", g("Pad", x, [0, 1] + [0] * 6, mode="edge"), x, axis=1)
    ),
    "turned": lambda g: g("Transpose", "x", perm=[0, 1, 3, 2]),
    "mean of what is there": cube_pool("AveragePool"),
    "shrunk to a pixel": cube(lambda g, x: g("MaxPool", x, kernel_shape=[1, 6, 6])),
}


@pytest.mark.parametrize("name", BROUGHT_BACK)
def test_a_stretch_outside_nchw_is_brought_back_for_every_size(name):
    network, image = graph_of(BROUGHT_BACK[name]), noise(1, 4, 8, 10)
    plain = channels_first(network, 6)
    assert not {"Transpose", "Squeeze", "Unsqueeze"} & {node.op for node in plain.nodes}
    np.testing.assert_allclose(logits(plain, image), logits(network, image), atol=1e-4, strict=True)


@pytest.mark.parametrize("name", LEFT)
def test_a_stretch_that_depends_on_the_place_or_the_size_is_left_as_it_is(name):
    network = graph_of(LEFT[name])
    assert ops(channels_first(network, 6)) == ops(network)
