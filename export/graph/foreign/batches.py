"""Frees a graph from the batch that it was captured with, or runs it as it is."""

from dataclasses import replace

import numpy as np

from ..network import Network, Port
from ..operators import live_tensors
from ..ports import item_by_item
from ..probe import Size, Values, logits, noise
from ..spellings import with_scales
from ..writer import GraphWriter
from .trials import is_close, output_or_none


def batch_to_try(network: Network, size: Size) -> int:
    """Return 2 for a graph whose `squeeze()` would take away a batch of 1, if it runs on 2."""
    live = live_tensors(network)
    squeezes = (node for node in network.nodes if node.op == "Squeeze" and node.output in live)
    if all(any(node.inputs[1:]) for node in squeezes):
        return 1
    pair = noise(2, int(network.inputs[0].shape[1]), *size)
    return 1 if output_or_none(network, pair) is None else 2


def with_free_batch(network: Network, values: Values, batch: int) -> Network:
    """Free the batch axis in the reshapes, squeezes and resizes of a graph that had `batch`."""
    result = network.blank()
    live = live_tensors(network)
    for node in network.nodes:
        is_set = node.output in live and node.inputs[-1] in network.constants
        if node.op == "Reshape" and is_set:
            shape = values[node.output].shape
            if shape and shape[0] % batch == 0:
                free = result.constant([-1, *shape[1:]], np.int64)
                node = replace(node, inputs=(node.inputs[0], free))
        elif node.op == "Resize" and is_set:
            node = with_scales(node, result, values)
        elif node.op == "Squeeze" and node.output in live and not any(node.inputs[1:]):
            spare = np.flatnonzero(np.equal(values[node.inputs[0]].shape, 1))
            axes = (result.constant(spare, np.int64),) if spare.size else ()
            node = replace(
                node, op="Squeeze" if axes else "Identity", inputs=(node.inputs[0], *axes)
            )
        result.nodes.append(node)
    return result.pruned()


def for_one_item(network: Network, values: Values, size: Size, batch: int) -> Network:
    """Return a graph that ran on `batch` items as one that runs on a single item.

    If its batch cannot be freed, it is given copies of the item.
    """
    items = noise(batch, int(network.inputs[0].shape[1]), *size)
    freed = with_free_batch(network, values, batch)
    given, first = output_or_none(network, items), output_or_none(freed, items[:1])
    if given is None or is_close(first, given[: len(given) // batch], network):
        return freed
    g = GraphWriter(network.blank())
    source = g.graph.fresh("item")
    g("Tile", source, [batch, 1, 1, 1], output=network.inputs[0].name)
    g.graph.nodes += network.nodes
    g.graph.inputs = [replace(network.inputs[0], name=source)]
    result = g.cut(network.outputs[0].name, 0, len(given) // batch, axis=0)
    g.graph.outputs = [Port(result, "float32", ())]
    return g.graph


def for_any_batch(network: Network, values: Values, size: Size) -> Network:
    """Return the network for any batch, or else with an input that says it takes only one item."""
    items = noise(2, int(network.inputs[0].shape[1]), *size)
    expected = logits(network, items)
    for form in network, with_free_batch(network, values, 1):
        if is_close(output_or_none(form, items), expected, network):
            return form
    source = replace(network.inputs[0], shape=(1, *network.inputs[0].shape[1:]))
    result = replace(network.outputs[0], shape=(1, *expected.shape[1:]))
    return replace(network, inputs=[source], outputs=[result])


def taking_batches(network: Network) -> Network:
    """Return a network that takes any batch, by a loop if it takes one item."""
    return item_by_item(network) if network.inputs[0].shape[0] == 1 else network
