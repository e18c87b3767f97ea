"""Short ways to write a small graph in a test, and to see what a rewrite made of it."""

import numpy as np

from swath.export.graph.network import Network, Port, image_port
from swath.export.graph.writer import GraphWriter


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def graph_of(build, opset=17):
    g = GraphWriter(Network.empty(image_port("x", 4)))
    g.graph.opset = opset
    g.graph.outputs = [Port(build(g), "float32", ())]
    return g.graph


def ops(network):
    return " ".join(node.op for node in network.nodes)
