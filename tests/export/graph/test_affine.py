"""Gains, offsets and 1 x 1 layers fold into convolutions only where the answer stays the same."""

import numpy as np
import pytest
from written_graphs import graph_of, noise, ops

from swath.export.graph.affine import fold_affine
from swath.export.graph.probe import logits, shapes


def conv(g, x="x", out=4, side=3, depth=4, **attrs):
    return g("Conv", x, noise(out, depth, side, side), noise(out), **attrs)


EACH, PADS = noise(4, 1, 1), [1] * 4
CASES = {
    "gain after": (lambda g: g("Mul", conv(g), EACH), "Conv"),
    "offset after": (lambda g: g("Add", EACH, conv(g)), "Conv"),
    "less an offset": (lambda g: g("Sub", conv(g), EACH), "Conv"),
    "taken from a constant": (lambda g: g("Sub", EACH, conv(g)), "Conv"),
    "divided": (lambda g: g("Div", conv(g), EACH[None]), "Conv"),
    "a divisor": (lambda g: g("Div", 3.0, conv(g)), "Conv Div"),
    "grouped": (lambda g: g("Mul", conv(g, depth=2, group=2), 2.5), "Conv"),
    "gain by column": (lambda g: g("Mul", conv(g), noise(4)), "Conv Mul"),
    "a fifth axis": (lambda g: g("Mul", conv(g), noise(1, 1, 4, 1, 1)), "Conv Mul"),
    "a maximum": (lambda g: g("Max", conv(g), EACH), "Conv Max"),
    "normalised input": (lambda g: conv(g, g("Div", g("Sub", "x", EACH), 2.5)), "Conv"),
    "offset before padding": (lambda g: conv(g, g("Add", "x", EACH), pads=PADS), "Add Conv"),
    "or automatic": (lambda g: conv(g, g("Add", "x", 2.0), auto_pad="SAME_UPPER"), "Add Conv"),
    "offset before groups": (lambda g: conv(g, g("Add", "x", 2.0), depth=2, group=2), "Add Conv"),
    "one band spread": (
        lambda g: conv(g, g("Mul", g("ReduceMax", "x", axes=[1]), EACH)),
        "ReduceMax Mul Conv",
    ),
    "chosen channels": (lambda g: g("Gather", conv(g), [3, 0, 3], axis=1), "Conv"),
    "chosen lines": (lambda g: g("Gather", conv(g), [3, 0], axis=2), "Conv Gather"),
    "one channel": (lambda g: g("Gather", conv(g), 2, axis=1), "Conv Gather"),
    "chosen from groups": (
        lambda g: g("Gather", conv(g, depth=2, group=2), [3, 0], axis=1),
        "Conv Gather",
    ),
    "narrowing layer": (lambda g: conv(g, conv(g), 3, 1), "Conv"),
    "widening layer": (lambda g: conv(g, conv(g), 9, 1), "Conv Conv"),
    "strided layer": (lambda g: conv(g, conv(g), 3, 1, strides=[2, 2]), "Conv Conv"),
    "padded layer": (lambda g: conv(g, conv(g), 3, 1, pads=PADS), "Conv Conv"),
    "wide layer": (lambda g: conv(g, conv(g), 3, 2), "Conv Conv"),
    "read twice": (lambda g: g("Add", g("Mul", y := conv(g), EACH), y), "Conv Mul Add"),
    "transposed": (
        lambda g: g("Mul", g("ConvTranspose", "x", noise(4, 4, 2, 2)), EACH),
        "ConvTranspose Mul",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fold_keeps_the_answer_and_is_made_only_where_it_saves_work(name):
    network, image = graph_of(CASES[name][0]), noise(1, 4, 7, 6)
    folded = fold_affine(network, shapes(network, 7, 6))
    assert ops(folded) == CASES[name][1]
    np.testing.assert_allclose(logits(folded, image), logits(network, image), atol=1e-4)
