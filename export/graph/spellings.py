"""Brings each exporter's spelling of a window, a resize or a concatenation to one.

Every rule is exact at the size that `values` were computed for, and at each size that the
network's strides divide.
"""

from dataclasses import replace

import numpy as np

from .network import Network, Node
from .operators import REPEAT, resize_kind
from .probe import Values

_FOR_SIZES = ("axes", "keep_aspect_ratio_policy")


def respell(network: Network, values: Values) -> Network:
    """Write explicit pads for windows and scales for resizes, and leave out empty images."""
    result = network.blank()
    known = network.constants | values
    repeats: dict[str, Node] = {}
    for node in network.nodes:
        if node.op in _SPELT and not node.domain and values[node.output].ndim == 4:
            node = _SPELT[node.op](node, result, known)
        if _repeats_pixels(node, result):
            node = _merged(repeats.get(node.inputs[0]), node, result)
            repeats[node.output] = node
        result.nodes.append(node)
    return result


def _window(node: Node, network: Network, known: Values) -> Node:
    attrs = {"strides": [1, 1], "pads": [0] * 4} | node.attrs
    if node.op == "Conv":
        attrs["kernel_shape"] = list(known[node.inputs[1]].shape[2:])
    extent = (np.array(attrs["kernel_shape"]) - 1) * attrs.get("dilations", 1) + 1
    before, after = known[node.inputs[0]].shape[2:], known[node.output].shape[2:]
    total = np.maximum((np.array(after) - 1) * attrs["strides"] + extent - before, 0)
    mode = attrs.pop("auto_pad", "NOTSET")
    if mode in ("SAME_UPPER", "SAME_LOWER"):
        attrs["pads"] = _halves(total, larger_first=mode == "SAME_LOWER")
    if node.op == "AveragePool" and attrs.get("ceil_mode"):
        # The overhang of the last window is padding that never counts.
        first, last = np.reshape(attrs["pads"], (2, 2))
        needed = np.maximum(last, total - first)
        counts_padding = attrs.get("count_include_pad") and any(attrs["pads"])
        if np.array_equal(needed, last) or not counts_padding:
            attrs["pads"] = [*first.tolist(), *needed.tolist()]
            attrs |= {"ceil_mode": 0, "count_include_pad": int(bool(counts_padding))}
    return replace(node, attrs=attrs)


def _halves(total: np.ndarray, larger_first: bool) -> list[int]:
    first = (total + larger_first) // 2
    return [*map(int, first), *map(int, total - first)]


def _transposed(node: Node, network: Network, known: Values) -> Node:
    attrs = dict(node.attrs)
    mode = attrs.pop("auto_pad", "NOTSET")
    if not (attrs.pop("output_shape", None) or mode.startswith("SAME")):
        return node
    extent = (np.array(known[node.inputs[1]].shape[2:]) - 1) * attrs.get("dilations", 1) + 1
    before, after = np.array(known[node.inputs[0]].shape[2:]), known[node.output].shape[2:]
    total = (before - 1) * attrs.get("strides", 1) + extent + attrs.get("output_padding", 0) - after
    if total.min() < 0:
        return node
    return replace(node, attrs=attrs | {"pads": _halves(total, mode != "SAME_UPPER")})


def with_scales(resize: Node, network: Network, known: Values) -> Node:
    """Return a Resize that is given its scales, in place of one that is given a size."""
    if not any(resize.inputs[3:]):
        return resize
    before, after = (np.array(known[name].shape) for name in (resize.inputs[0], resize.output))
    scales = (after / np.maximum(before, 1)).astype(np.float32)
    # The size is the product rounded down, so a scale must not fall short.
    scales = np.where(scales * before < after, np.nextafter(scales, np.float32(np.inf)), scales)
    attrs = {key: value for key, value in resize.attrs.items() if key not in _FOR_SIZES}
    inputs = resize.inputs[0], "", network.constant(scales, np.float32)
    return replace(resize, inputs=inputs, attrs=attrs)


def _resize(node: Node, network: Network, known: Values) -> Node:
    """Give it scales. One that shrinks by a whole factor weighs the pixels of each block."""
    node = with_scales(node, network, known)
    before, after = known[node.inputs[0]].shape, known[node.output].shape
    mode, grid, _ = resize_kind(node)
    factors, left_over = np.divmod(before, np.maximum(after, 1))
    is_plain = not node.attrs.get("antialias") and "axes" not in node.attrs and min(after[2:]) > 1
    if not is_plain or left_over.any() or before[:2] != after[:2] or factors.max() == 1:
        return node
    if not np.allclose(network.constants.get(node.inputs[2], 0) * factors, 1):
        return node
    if grid == "asymmetric":
        places = 0 * factors[2:]
    elif mode == "linear" and grid in ("half_pixel", "pytorch_half_pixel"):
        places = (factors[2:] - 1) / 2
    else:
        return node
    taps = (
        np.maximum(1 - np.abs(np.arange(n) - at), 0)
        for n, at in zip(factors[2:], places, strict=True)
    )
    return over_blocks(node, np.outer(*taps), before[1], network)


def over_blocks(node: Node, weights: np.ndarray, channels: int, network: Network) -> Node:
    """Return a node in the place of `node` that gives each block's weighted sum."""
    block = list(weights.shape)
    attrs = {"kernel_shape": block, "strides": block, "pads": [0] * 4}
    if np.ptp(weights) == 0:
        return Node("AveragePool", node.inputs[:1], node.outputs, attrs, node.name)
    kernel = network.constant(np.tile(weights, (channels, 1, 1, 1)), np.float32)
    return Node(
        "Conv", (node.inputs[0], kernel), node.outputs, attrs | {"group": channels}, node.name
    )


def _concatenation(node: Node, network: Network, known: Values) -> Node:
    parts = tuple(name for name in node.inputs if known[name].size) or node.inputs
    return replace(node, inputs=parts) if parts[1:] else Node("Identity", parts, node.outputs)


def _pad(node: Node, network: Network, known: Values) -> Node:
    """Write a Pad that only adds channels of zeros, as some residual blocks have, as a layer."""
    before, after = known[node.inputs[0]].shape, known[node.output].shape
    amounts, *rest = (network.constants.get(name) for name in node.inputs[1:] if name)
    is_zeros = node.attrs.get("mode", "constant") == "constant" and not any(node.inputs[3:])
    if amounts is None or not is_zeros or any(each is None or each.any() for each in rest):
        return node
    if before[1] == after[1] or np.delete(amounts, [1, 5]).any():
        return node
    picks = np.eye(after[1], before[1], -amounts[1])[..., None, None]
    attrs = {"kernel_shape": [1, 1], "strides": [1, 1], "pads": [0] * 4}
    inputs = node.inputs[0], network.constant(picks, np.float32)
    return Node("Conv", inputs, node.outputs, attrs, node.name)


def _repeats_pixels(node: Node, network: Network) -> bool:
    if node.op != "Resize" or "axes" in node.attrs or not resize_kind(node)[2]:
        return False
    scales = network.constants.get(node.inputs[2], np.zeros(0))
    return scales.size == 4 and not (scales % 1).any()


def _merged(first: Node | None, second: Node, network: Network) -> Node:
    """Return one plain Resize for one or two that repeat pixels. Keras has one for each axis."""
    if first is None:
        return replace(second, attrs=REPEAT)
    scales = network.constants[first.inputs[2]] * network.constants[second.inputs[2]]
    return replace(second, inputs=(first.inputs[0], "", network.constant(scales)), attrs=REPEAT)


_SPELT = {
    **dict.fromkeys(["Conv", "MaxPool", "AveragePool"], _window),
    "ConvTranspose": _transposed,
    "Resize": _resize,
    "Concat": _concatenation,
    "Pad": _pad,
}
