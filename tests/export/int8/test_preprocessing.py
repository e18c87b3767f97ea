"""The layers that prepare a spectrum are found, and a classifier's own are not."""

import numpy as np
import pytest
from written_graphs import noise

from swath.export.graph.network import Network, Port, image_port
from swath.export.graph.writer import GraphWriter
from swath.export.int8.preprocessing import spectral_steps

BANDS = 12
DERIVATIVE = np.diff(np.eye(BANDS), axis=0)
MIX = noise(BANDS - 1, BANDS)


def layer(g, source, matrix, name):
    weight = np.asarray(matrix, np.float32)
    return g("Conv", source, weight if weight.ndim == 4 else weight[..., None, None], output=name)


def normalised(g):
    centred = layer(g, "x", MIX, "first")
    return g("Div", centred, g("Sqrt", g("ReduceMean", g("Mul", centred, centred), axes=[1])))


@pytest.mark.parametrize(
    ("start", "is_found"),
    [
        (lambda g: layer(g, "x", DERIVATIVE, "first"), True),
        (normalised, True),
        (lambda g: layer(g, "x", MIX, "first"), False),
        (lambda g: layer(g, "x", np.eye(BANDS)[1:], "first"), False),
        (lambda g: layer(g, g("Relu", "x"), DERIVATIVE, "first"), False),
        (lambda g: layer(g, "x", DERIVATIVE[..., None, None] * np.ones((3, 3)), "first"), False),
        (lambda g: g("Div", layer(g, "x", MIX, "first"), 2.0), False),
    ],
)
def test_a_filter_or_a_scaling_along_the_bands_is_found(start, is_found):
    g = GraphWriter(Network.empty(image_port("x", BANDS)))
    hidden = g("Relu", layer(g, start(g), noise(8, BANDS - 1), "hidden"))
    g.graph.outputs = [Port(layer(g, hidden, noise(3, 8), "last"), "float32", ())]
    assert spectral_steps(g.graph) == ["first"] * is_found
