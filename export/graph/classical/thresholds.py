"""Keeps a tree's thresholds on the side of each whole count that they were trained on.

A threshold lies halfway between two training values, and for a camera's counts that is often a
count too. Which way such a pixel goes then rests on the last bit of its normalised value.
"""

import copy
from dataclasses import replace

import numpy as np
import onnx

from ....formats.normalisation import Normalisation
from ..network import Network
from ..operators import RESHAPES

_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def with_firm_thresholds(network: Network, normalisation: Normalisation) -> Network:
    """Adjust the trees that read the bands directly, in a network that runs pixel by pixel."""
    result = network.blank()
    for node in network.nodes:
        if node.op == "Scan" and node.inputs == (network.inputs[0].name,):
            body = copy.deepcopy(node.attrs["body"])
            bands = {body.input[0].name}
            for inner in body.node:
                if inner.op_type in (*RESHAPES, "Transpose") and inner.input[0] in bands:
                    bands.add(inner.output[0])
                elif inner.op_type.startswith("TreeEnsemble") and inner.input[0] in bands:
                    _move(inner, normalisation, int(network.inputs[0].shape[1]))
            node = replace(node, attrs=node.attrs | {"body": body})
        result.nodes.append(node)
    return result


def _move(trees: onnx.NodeProto, normalisation: Normalisation, bands: int) -> None:
    attrs = {each.name: each for each in trees.attribute}
    if "nodes_values" not in attrs:
        return
    limit = np.array(attrs["nodes_values"].floats)
    band = list(attrs["nodes_featureids"].ints)
    gain, offset = (each[band] for each in normalisation.affine(bands))
    count = np.rint((limit - offset) / gain)
    mean, std = (
        np.array(normalisation.mean or [0] * bands),
        np.array(normalisation.std or [normalisation.scale] * bands),
    )
    exact = ((count - mean[band]) / std[band]).astype(np.float32)
    doubt = _ROUNDING * (np.abs(count * gain) + np.abs(offset))
    strict = np.isin(list(attrs["nodes_modes"].strings), [b"BRANCH_LT", b"BRANCH_GTE"])
    above = np.where(strict, exact < limit, exact <= limit)
    moved = exact + np.where(above, doubt, -doubt)
    attrs["nodes_values"].floats[:] = np.where(np.abs(exact - limit) < doubt, moved, limit)
