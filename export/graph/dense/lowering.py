"""The two passes: for a classifier of one pixel or patch, and for a network of whole images."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from ..network import Network, Node
from ..operators import ELEMENTWISE, GLOBAL_POOLS, RESHAPES
from ..probe import all_tensors
from . import arithmetic, layers, moves
from .grids import regridded
from .images import Images
from .views import ZERO, IndexView, NoDenseFormError

RULES: dict[str, Callable[[Node, Images], IndexView]] = {
    **dict.fromkeys(ELEMENTWISE - {"QuantizeLinear", "DequantizeLinear"}, arithmetic.elementwise),
    **dict.fromkeys([*RESHAPES, "Identity", "Dropout"], moves.reshape),
    **{f"Reduce{kind}": arithmetic.reduction for kind in arithmetic.REDUCTIONS},
    **dict.fromkeys(GLOBAL_POOLS.values(), arithmetic.reduction),
    **dict.fromkeys(["Softmax", "LogSoftmax"], arithmetic.softmax),
    **dict.fromkeys(["Gemm", "MatMul"], layers.linear),
    **dict.fromkeys(["MaxPool", "AveragePool"], layers.pool),
    "Conv": layers.convolution,
    "BatchNormalization": arithmetic.batch_norm,
    "LayerNormalization": arithmetic.layer_norm,
    "Transpose": moves.transpose,
    "Expand": moves.expand,
    "Tile": moves.tile,
    "Resize": moves.resize,
    "Gather": moves.gather,
    "Slice": moves.cut,
    "Split": moves.split,
    "Concat": moves.concat,
    "Pad": moves.pad,
}
_LEAVING_NCHW = {*RESHAPES, "Transpose", "Gather"}


def dense_classifier(network: Network, patch: tuple[int, int]) -> Network:
    """Turn a classifier from `[n, bands, *patch]` to `[n, classes]` into a network of images.

    It is equal wherever the whole patch lies inside the image. Raises NoDenseFormError, which
    names the first node that prevents it.
    """
    centre = patch[0] // 2, patch[1] // 2
    images = Images(network, all_tensors(network, *patch), centre)
    for node in network.nodes:
        if images.live.intersection(node.outputs):
            try:
                images.views |= dict(_lowered(node, images))
            except NoDenseFormError as error:
                raise NoDenseFormError(f"{node} {error}") from None
    scores = images.view(network.outputs[0].name)
    if scores.line.size > 1 or scores.sample.size > 1:
        raise NoDenseFormError("its scores come from different places in the patch")
    offset = scores.line.item() - centre[0], scores.sample.item() - centre[1]
    image = images.shift(images.select(scores.image, scores.channel), *offset)
    images.network.outputs = [replace(network.outputs[0], name=image)]
    return images.network.pruned()


def channels_first(network: Network, lines: int, samples: int | None = None) -> Network:
    """Rewrite each stretch in which an image leaves NCHW and returns, so that it stays NCHW.

    That covers bands-last layers, linear layers on pixels, 3-D convolutions, and upsampling by
    reshapes. A stretch with an operator that has no rule is left as it is.
    """
    if not any(node.op in _LEAVING_NCHW for node in network.nodes):
        return network
    images = Images(network, all_tensors(network, lines, samples or lines), None)
    for node in network.nodes:
        views = {}
        if images.live.intersection(node.outputs) and _is_outside_nchw(node, images):
            with suppress(NoDenseFormError):
                views = {name: regridded(images, each) for name, each in _lowered(node, images)}
        back = {name: view for name, view in views.items() if _is_nchw(view, images)}
        if len(back) == len(node.outputs):
            for name, view in back.items():
                images.network.add("Identity", images.select(view.image, view.channel), output=name)
        else:  # The original is pruned unless something that fits no rule still reads it.
            images.views |= views
            images.network.nodes.append(node)
    return images.network.pruned()


def _lowered(node: Node, images: Images) -> Iterator[tuple[str, IndexView]]:
    if node.domain or node.op not in RULES:
        raise NoDenseFormError("has no form as a convolution")
    count = len(node.outputs) if node.op == "Split" else 1
    for index, name in enumerate(node.outputs[:count]):
        each = replace(node, outputs=node.outputs[index::-1]) if node.op == "Split" else node
        try:
            view = RULES[node.op](each, images).reshaped(images.values[name].shape)
        except (ValueError, IndexError) as error:  # from NumPy, for a shape that no rule foresaw
            raise NoDenseFormError("has an unusual shape") from error
        yield name, view


def _is_outside_nchw(node: Node, images: Images) -> bool:
    if any(name in images.views for name in node.inputs):
        return True
    # A pooled vector is no image, and `simplify` has its own rules for it, until it joins one.
    is_pooled = images.values[node.inputs[0]].shape[2:] == (1, 1) if node.inputs else False
    return node.op == "Transpose" if is_pooled else node.op in _LEAVING_NCHW


def _is_nchw(view: IndexView, images: Images) -> bool:
    if len(view.shape) != 4 or view.shape[0] != 1 or ZERO in view.channel:
        return False
    pooled = view.shape[2:] == images.shapes[view.image][1:] == (1, 1)
    in_order = pooled or moves.image_axes(images, view) == (2, 3)
    return in_order and view.channel.shape == (1, view.shape[1], 1, 1)
