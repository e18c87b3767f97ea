"""Moves crops and pads into the padding of the layer beside them."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .network import Network, Node
from .operators import ELEMENTWISE, END, has_float_weights

Margins = NDArray[np.int64]
"""Top, left, bottom and right."""
_NEVER_NEGATIVE = ("Relu", "Sigmoid", "Abs")


def add_crop(network: Network, image: str, margins: Margins, output: str) -> None:
    """Add the one spelling of a crop: a Slice whose bounds count from the nearer edge."""
    stops = np.where(margins[2:], -margins[2:], END)
    bounds = (network.constant(each, np.int64) for each in (margins[:2], stops, [2, 3]))
    network.add("Slice", image, *bounds, output=output)


def _cropped(node: Node, network: Network) -> Margins | None:
    """Return the margins that a node cuts off, if it is spelt as `add_crop` spells it."""
    bounds = [network.constants[name] for name in node.inputs[1:] if name in network.constants]
    if node.op != "Slice" or (len(node.inputs), len(bounds)) != (4, 3):
        return None
    starts, stops, axes = bounds
    if axes.tolist() != [2, 3] or starts.min() < 0 or ((stops >= 0) & (stops < END)).any():
        return None
    return np.concatenate([starts, np.maximum(-stops, 0)])


def absorb_crops(network: Network) -> Network:
    """Take each crop off the padding of the convolution that made its image."""
    result, users = network.extended(), network.consumers()
    places = {node.output: index for index, node in enumerate(result.nodes)}
    outputs = {port.name for port in network.outputs}
    for index, node in enumerate(network.nodes):
        if (margins := _cropped(node, network)) is None:
            continue
        name: str | None = node.inputs[0]
        while name in places and len(users[name]) == 1 and name not in outputs:
            maker = result.nodes[places[name]]
            if layer := _with_less_padding(maker, margins, result):
                result.nodes[places[name]] = layer
                result.nodes[index] = Node("Identity", node.inputs[:1], node.outputs)
                break
            name = _only_image(maker, result)
    return result


def _only_image(node: Node, network: Network) -> str | None:
    """Return the input of a node that treats every pixel alike, and reads one image."""
    images = [name for name in node.inputs if name and name not in network.constants]
    fixed = (network.constants[name] for name in node.inputs if name in network.constants)
    if node.op == "BatchNormalization" or (
        node.op in ELEMENTWISE and all(np.prod(each.shape[-2:]) == 1 for each in fixed)
    ):
        return images[0] if len(images) == 1 else None
    return None


def _with_less_padding(layer: Node, margins: Margins, network: Network) -> Node | None:
    attrs = layer.attrs
    is_implicit = "output_shape" in attrs or attrs.get("auto_pad", "NOTSET") != "NOTSET"
    if is_implicit or not has_float_weights(layer, network):
        return None
    # A transposed convolution's padding is what it leaves off its result.
    change = margins if layer.op == "ConvTranspose" else -margins * np.tile(attrs["strides"], 2)
    pads = change + attrs.get("pads", 0)
    return replace(layer, attrs=attrs | {"pads": pads.tolist()}) if pads.min() >= 0 else None


def padding_of(node: Node, network: Network) -> list[int] | None:
    """Return top, left, bottom and right for a Pad that only adds rows and columns."""
    if node.op != "Pad":
        return None
    given = [network.constants.get(name) for name in (node.inputs[1], *node.inputs[3:]) if name]
    if any(each is None for each in given):
        return None
    amounts, *axes = map(np.asarray, given)
    if not axes and amounts.size != 8:
        return None
    pads = np.zeros((2, 4), int)
    pads[:, axes[0] if axes else range(4)] = amounts.reshape(2, -1)
    return None if pads[:, :2].any() or pads.min() < 0 else [*map(int, pads[:, 2:].flat)]


def pad_in_pools(network: Network) -> Network:
    """Move a constant Pad into the pool after it, where the pool's own padding is the same."""
    result, producers = network.blank(), network.producers()
    for node in network.nodes:
        is_pool = node.op in ("MaxPool", "AveragePool") and not node.attrs.get("ceil_mode")
        pad = producers.get(node.inputs[0]) if is_pool and len(node.outputs) == 1 else None
        pads = pad and padding_of(pad, network)
        fits = pads and np.all(np.less(pads, np.tile(node.attrs["kernel_shape"], 2)))
        if pad and fits and node.attrs.get("pads") == [0] * 4 and _is_own(pad, node, network):
            counted = {"count_include_pad": 1} if node.op == "AveragePool" else {}
            node = replace(node, inputs=pad.inputs[:1], attrs=node.attrs | {"pads": pads} | counted)
        result.nodes.append(node)
    return result


def _is_own(pad: Node, pool: Node, network: Network) -> bool:
    name = pad.inputs[2] if pad.inputs[2:] else ""
    if pad.attrs.get("mode", "constant") != "constant" or (name and name not in network.constants):
        return False
    value = network.constants[name].item() if name else 0
    if pool.op == "AveragePool":
        return bool(value == 0)
    source = network.producers().get(pad.inputs[0])
    is_least = source is not None and source.op in _NEVER_NEGATIVE and value <= 0
    return bool(is_least or value <= np.finfo(np.float32).min)
