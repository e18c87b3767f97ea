"""Brings a graph to the few spellings that the later passes know, with exact folds only.

Afterwards batch norms, zero pads and crops are inside their layers, transposed convolutions are a
convolution and a DepthToSpace, and an attention gate is a global pool, 1 x 1 convolutions and
element-wise operators, all on 4-D tensors. Whatever fits no rule is left as it is.
"""

from collections.abc import Callable

from .folds import fold_into_convolutions, hoist_relus, split_transposed
from .margins import absorb_crops, pad_in_pools
from .network import Network
from .probe import Values, all_tensors
from .sizes import settle_sizes, unstack_sums
from .spellings import respell
from .vectors import lift_vectors


def simplify(network: Network, tile: int, samples: int | None = None) -> Network:
    """Return an equal network for `tile`, and for every size that its strides divide.

    `samples` is the width of a tile that is not square.
    """
    values = all_tensors(network, tile, samples or tile)
    steps: list[Callable[[Network, Values], Network]] = [_fold_constants, respell, settle_sizes]
    for step in (*steps, unstack_sums, lift_vectors):
        network = step(network, values).pruned()
    folds = _drop_identities, fold_into_convolutions, pad_in_pools, absorb_crops
    for fold in (*folds, _drop_identities, split_transposed, hoist_relus):
        network = fold(network).pruned()
    return network


def _fold_constants(network: Network, values: Values) -> Network:
    result = network.blank()
    for node in network.nodes:
        fixed = all(name in result.constants for name in node.reads if name)
        # A quantised weight must stay integer.
        if fixed and node.op != "DequantizeLinear":
            result.constants.update({name: values[name] for name in node.outputs if name})
        else:
            result.nodes.append(node)
    return result


def _drop_identities(network: Network) -> Network:
    result = network.blank()
    same: dict[str, str] = {}
    for node in network.nodes:
        if node.op in ("Identity", "Dropout"):
            same[node.output] = same.get(node.inputs[0], node.inputs[0])
        else:
            result.nodes.append(node)
    return result.renamed(same)
