"""Reads ONNX's `TreeEnsembleRegressor` as the native engine's trees."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.model.pixel_plan import Trees
from ....formats.normalisation import Floats
from ...graph.network import Node
from ..draft import NoKernelError

_LEAF = b"LEAF"
_TRUE_IF_ABOVE = (b"BRANCH_GT", b"BRANCH_GTE")
_EQUAL_IS_ABOVE = (b"BRANCH_LT", b"BRANCH_GTE")
_MODES = {_LEAF, b"BRANCH_LEQ", *_TRUE_IF_ABOVE, *_EQUAL_IS_ABOVE}


def read_trees(node: Node) -> tuple[Trees, Floats]:
    """Return the trees, and the distinct leaves that they end in."""
    attrs = node.attrs
    is_sum = attrs.get("aggregate_function", "SUM") == "SUM"
    is_sum &= attrs.get("post_transform", "NONE") == "NONE"
    in_doubles = any(key.endswith("_as_tensor") for key in attrs)
    if not is_sum or in_doubles or not _MODES.issuperset(attrs["nodes_modes"]):
        raise NoKernelError(f"{node}, which has categories or doubles, or is no plain sum")
    modes, owners = np.array(attrs["nodes_modes"]), np.array(attrs["nodes_treeids"], np.int64)
    keys = owners << 32 | attrs["nodes_nodeids"]
    by_key = np.argsort(keys)

    def places(trees: Any, ids: Any) -> NDArray[np.intp]:
        found = np.searchsorted(keys[by_key], np.left_shift(trees, 32) | np.array(ids))
        return np.asarray(by_key.take(found, mode="clip"))  # A leaf's children may be anything.

    is_split, is_turned = modes != _LEAF, np.isin(modes, _TRUE_IF_ABOVE)
    children = np.column_stack(
        [places(owners, attrs[f"nodes_{side}nodeids"]) for side in ("true", "false")]
    )
    children[is_turned] = children[is_turned, ::-1]
    roots = np.sort(np.unique(owners, return_index=True)[1])  # Each tree's first node is its root.
    splits = _parents_first(roots, children, is_split)
    values = np.zeros((len(keys), attrs["n_targets"]), np.float32)
    at = places(np.array(attrs["target_treeids"], np.int64), attrs["target_nodeids"])
    np.add.at(values, (at, attrs["target_ids"]), np.array(attrs["target_weights"], np.float32))
    targets, values = _narrowed(values, owners, owners[roots])
    leaves, which = np.unique(values[~is_split], axis=0, return_inverse=True)
    number = np.zeros(len(keys), np.int32)
    number[splits], number[~is_split] = range(len(splits)), ~which.ravel()
    limits = np.array(attrs["nodes_values"], np.float32)
    limits = np.where(np.isin(modes, _EQUAL_IS_ABOVE), np.nextafter(limits, -np.inf), limits)
    missing_is_true = np.array(attrs.get("nodes_missing_value_tracks_true", 0), bool)
    trees = Trees(
        roots=number[roots],
        targets=targets.astype(np.int32),
        features=np.array(attrs["nodes_featureids"], np.int32)[splits],
        children=number[children[splits]],
        missing=(missing_is_true == is_turned)[splits].astype(np.int32),
        thresholds=limits[splits],
    )
    return trees, leaves


def _parents_first(
    roots: NDArray[np.intp], children: NDArray[np.intp], is_split: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """List the splits tree by tree, and each tree's level by level."""
    levels, trees = [roots[:0]], [roots[:0]]
    level, tree = roots, np.arange(len(roots))
    while (inner := is_split[level]).any():
        levels.append(level[inner])
        trees.append(tree[inner])
        if sum(map(len, levels)) > len(children):
            raise NoKernelError("trees that share branches")
        level, tree = children[level[inner]].ravel(), tree[inner].repeat(2)
    return np.concatenate(levels)[np.argsort(np.concatenate(trees), kind="stable")]


def _narrowed(
    values: Floats, owners: NDArray[np.int64], trees: NDArray[np.int64]
) -> tuple[NDArray[Any], Floats]:
    """Return each tree's first output. If each adds to only one, a node keeps only that value."""
    ids, tree_of = np.unique(owners, return_inverse=True)
    adds_to = np.zeros((len(ids), values.shape[1]), bool)
    nodes, outputs = np.nonzero(values)
    adds_to[tree_of[nodes], outputs] = True
    if adds_to.sum(1).max() > 1:
        return np.zeros(len(trees)), values
    return adds_to.argmax(1)[np.searchsorted(ids, trees)], values.sum(1, keepdims=True)
