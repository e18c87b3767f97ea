"""Rules for element-wise operators, reductions and norms."""

import math
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ..network import Node
from ..operators import GLOBAL_POOLS
from .images import Images
from .moves import image_axes, resized
from .stencils import largest, weighted_sum
from .views import IndexView, NoDenseFormError

REDUCTIONS = ("Mean", "Sum", "Max", "Min", "L1", "L2", "SumSquare")
_FEW = 8  # terms, as in a sum of stacked images, for which additions beat a convolution
_POOLS = {pool: reduction for reduction, pool in GLOBAL_POOLS.items()}


def elementwise(node: Node, images: Images) -> IndexView:
    return images.elementwise(node.op, *map(images.operand, node.inputs), **node.attrs)


def reduction(node: Node, images: Images) -> IndexView:
    view = images.view(node.inputs[0])
    rank = len(view.shape)
    axes = range(2, rank) if node.op in _POOLS else node.attrs.get("axes", images.setting(node, 1))
    if axes is None or not len(axes):
        raise NoDenseFormError("reduces the whole batch")
    return _reduce(images, _POOLS.get(node.op, node.op), view, tuple(int(k) % rank for k in axes))


def _reduce(images: Images, op: str, view: IndexView, axes: tuple[int, ...]) -> IndexView:
    if op in ("ReduceL1", "ReduceL2", "ReduceSumSquare"):
        sizes = ("Abs", view) if op == "ReduceL1" else ("Mul", view, view)
        total = _reduce(images, "ReduceSum", images.elementwise(*sizes), axes)
        return images.elementwise("Sqrt", total) if op == "ReduceL2" else total
    whole = None if images.centre else image_axes(images, view)
    if whole and set(whole) <= set(axes) and op in GLOBAL_POOLS:
        pooled = images.add(GLOBAL_POOLS[op], images.shapes[view.image][0], view.image)
        view = resized(images, replace(view, image=pooled), dict.fromkeys(whole, 1))
    if (count := math.prod(view.shape[axis] for axis in axes)) == 1:
        return view
    if reduced := images.over_channels(op, view, axes):
        return reduced
    if op == "ReduceMin":
        return images.elementwise("Neg", largest(images, images.elementwise("Neg", view), axes))
    if op == "ReduceMax":
        return largest(images, view, axes)
    if count <= _FEW and len(axes) == 1 and not view.is_spatial(axes[0]):
        terms = [view.moved(partial(np.take, indices=[k], axis=axes[0])) for k in range(count)]
        total = reduce(partial(images.elementwise, "Add"), terms)
        share = np.array(1 / count, np.float32)
        return images.elementwise("Mul", total, share) if op == "ReduceMean" else total
    weight = np.full([1] * len(view.shape), 1 / count if op == "ReduceMean" else 1.0)
    return weighted_sum(images, view, weight, axes)


def softmax(node: Node, images: Images) -> IndexView:
    view = images.view(node.inputs[0])
    axis = node.attrs.get("axis", -1) % len(view.shape)
    if result := images.over_channels(node.op, view, (axis,)):
        return result
    raise NoDenseFormError("works along another axis than a pixel's channels")


def batch_norm(node: Node, images: Images) -> IndexView:
    view = images.view(node.inputs[0])
    gain, offset, mean, variance = (_per_channel(node, images, index) for index in range(1, 5))
    gain = gain / np.sqrt(variance + np.float32(node.attrs.get("epsilon", 1e-5)))
    return images.elementwise("Add", images.elementwise("Mul", view, gain), offset - mean * gain)


def _per_channel(node: Node, images: Images, index: int) -> Any:
    return images.setting(node, index).reshape(-1, *[1] * (images.values[node.output].ndim - 2))


def layer_norm(node: Node, images: Images) -> IndexView:
    view = images.view(node.inputs[0])
    each = images.elementwise
    axes = tuple(range(node.attrs.get("axis", -1) % len(view.shape), len(view.shape)))
    centred = each("Sub", view, _reduce(images, "ReduceMean", view, axes))
    variance = _reduce(images, "ReduceMean", each("Mul", centred, centred), axes)
    epsilon = np.array(node.attrs.get("epsilon", 1e-5), np.float32)
    normed = each("Div", centred, each("Sqrt", each("Add", variance, epsilon)))
    scaled = each("Mul", normed, images.setting(node, 1))
    offset = images.setting(node, 2)
    return scaled if offset is None else each("Add", scaled, offset)
