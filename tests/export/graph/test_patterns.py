"""What the graph passes recognise in a network, and what they must not."""

import numpy as np
import pytest
from written_graphs import graph_of, noise

from swath.export.graph import operators
from swath.export.graph.network import Network, Node
from swath.export.graph.patterns import Matcher, MismatchError
from swath.export.graph.probe import logits, shapes


def match(step, build):
    network = graph_of(build)
    return getattr(Matcher(network), step)(network.outputs[0].name)


def test_a_convolution_that_keeps_the_size_gives_its_parameters():
    source, weight, bias = match("conv", lambda g: g("Conv", "x", noise(2, 4, 5, 5), pads=[2] * 4))
    assert source == "x" and (weight == noise(2, 4, 5, 5)).all() and bias.tolist() == [0, 0]
    _, matrix, bias = match("dense", lambda g: g("Conv", "x", noise(2, 4, 1, 1), noise(2)))
    assert matrix.shape == (2, 4) and (bias == noise(2)).all()


@pytest.mark.parametrize(
    ("step", "kernel", "attrs"),
    [
        ("conv", (3, 1), {"pads": [1] * 4}),
        ("conv", (2, 2), {"pads": [1] * 4}),
        ("conv", (3, 3), {}),
        ("conv", (1, 1), {"group": 2}),
        ("conv", (1, 1), {"strides": [1, 2]}),
        ("conv", (3, 3), {"pads": [1] * 4, "dilations": [2, 2]}),
        ("conv", (1,), {}),
        ("dense", (3, 3), {"pads": [1] * 4}),
    ],
)
def test_any_other_convolution_is_a_mismatch(step, kernel, attrs):
    with pytest.raises(MismatchError):
        match(step, lambda g: g("Conv", "x", noise(2, 4, *kernel), **attrs))


def test_a_product_is_split_in_either_order():
    nodes = [Node("Sigmoid", ("x",), ("s",)), Node("Sigmoid", ("x",), ("t",), domain="other")]
    matcher = Matcher(Network(nodes, {}, [], []))
    for inputs in ("x", "s"), ("s", "x"):
        assert matcher.factors(Node("Mul", inputs, ("y",)), "Sigmoid") == ("x", nodes[0])
    for op, inputs in ("Add", ("x", "s")), ("Mul", ("x", "t")):
        with pytest.raises(MismatchError):
            matcher.factors(Node(op, inputs, ("y",)), "Sigmoid")
    with pytest.raises(MismatchError):
        matcher.node("s", "Relu")


def variance(square, values=lambda g: "x", pooled=lambda g: "x"):
    def build(g):
        centred = g("Sub", values(g), g("GlobalAveragePool", pooled(g), output="mean"))
        return g("GlobalAveragePool", square(g, centred))

    return match("variance", build)


def test_a_variance_is_the_mean_square_of_what_its_own_mean_leaves():
    def restored(scale):
        return lambda g: g("DequantizeLinear", "x", scale)

    def square(g, y):
        return g("Mul", y, y)

    assert variance(square) == variance(lambda g, y: g("Pow", y, 2.0)) == ("x", "mean")
    assert variance(square, restored("scale"), restored("scale"))[1] == "mean"
    for parts in (
        [lambda g, y: g("Pow", y, 3.0)],
        [lambda g, y: g("Pow", y, [2.0, 2.0])],
        [lambda g, y: g("Mul", y, "x")],
        [square, lambda g: g("Relu", "x")],
        [square, restored("scale"), restored("another")],
    ):
        with pytest.raises(MismatchError):
            variance(*parts)


@pytest.mark.parametrize("opset", [17, 18])
@pytest.mark.parametrize(("op", "oracle"), [("ReduceSum", np.sum), ("ReduceMax", np.max)])
def test_a_reduction_is_written_and_read_in_either_opset(op, oracle, opset):
    network = graph_of(lambda g: operators.add_reduction(g.graph, op, "x", [1, -1]), opset)
    image = noise(1, 4, 3, 5)
    expected = oracle(image, (1, 3), keepdims=True)
    np.testing.assert_allclose(logits(network, image), expected, atol=1e-5)
    assert operators.reduce_axes(network.nodes[0], network) == {1, 3}


def test_a_reduction_without_axes_removes_them_all():
    network = graph_of(lambda g: g("ReduceMax", "x"))
    assert operators.reduce_axes(network.nodes[0], network) == {0, 1, 2, 3}


def test_multiply_adds_count_each_weight_once_for_each_place_that_uses_it():
    def build(g):
        small = g("Conv", "x", noise(5, 4, 2, 2), strides=[2, 2])
        return g("ConvTranspose", g("Relu", small), noise(5, 3, 3, 3), strides=[3, 3])

    network = graph_of(build)
    assert operators.multiply_adds(network, shapes(network, 4, 6)) == (80 + 135) * 2 * 3


def test_only_a_comparison_of_the_images_values_can_be_tipped():
    assert operators.compares_activations(graph_of(lambda g: g("Floor", g("Relu", "x"))))
    assert not operators.compares_activations(graph_of(lambda g: g("Floor", g("Shape", "x"))))


def test_a_tensor_is_pooled_until_it_is_spread_or_meets_the_image():
    def build(g):
        vector = g("Add", g("GlobalMaxPool", "x", output="a"), g("Neg", 2.0), output="b")
        return g("Add", g("Mul", "x", vector), g("Expand", vector, [1, 4, 6, 6]))

    assert operators.pooled_tensors(graph_of(build)) == {"a", "b"}
