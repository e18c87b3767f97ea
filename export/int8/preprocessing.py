"""Finds the layers that prepare a spectrum for a classifier, which 8 bits are too coarse for.

A derivative or a standard normal variate keeps only the small differences between bands.
"""

import numpy as np
from numpy.typing import NDArray

from ..graph.network import Network
from ..graph.operators import live_tensors
from .calibration import quantisable_layers

_ACTIVATIONS = frozenset(
    """Celu Elu Erf Gelu HardSigmoid HardSwish LeakyRelu Mish PRelu Relu Selu Sigmoid Softplus
    Softsign Tanh Exp Clip""".split()  # noqa: SIM905
)
_MAX_FILTERS = 3  # a spectrum with its first and second derivative


def spectral_steps(network: Network) -> list[str]:
    """Name the layers ahead of the first activation that filter a spectrum, or help to scale it."""
    live, bands = live_tensors(network), int(network.inputs[0].shape[1])
    activated: set[str] = set()
    for node in network.nodes:
        if node.op in _ACTIVATIONS or activated.intersection(node.inputs):
            activated.update(node.outputs)
    scaled: set[str] = set()  # what leads to a division by the pixel's own values
    for node in reversed(network.nodes):
        divides = node.op in ("Div", "Reciprocal") and node.inputs[-1] in live - activated
        if divides or scaled.intersection(node.outputs):
            scaled.update(node.inputs)
    steps = []
    for layer in quantisable_layers(network)[:-1]:
        weight = network.constants[layer.inputs[1]]
        is_spectral = weight[0, 0].size == 1 and len(weight) <= _MAX_FILTERS * bands
        is_filter = _slides_along_bands(weight[:, :, 0, 0] != 0)
        if is_spectral and layer.output not in activated and (is_filter or layer.output in scaled):
            steps.append(layer.name)
    return steps


def _slides_along_bands(taps: NDArray[np.bool_]) -> bool:
    """Tell whether most rows read a few bands, each one band further on than the row before."""
    counts = taps[1:].sum(1)
    moved = (taps[1:] == np.roll(taps[:-1], 1, axis=1)).all(1)
    return bool(2 * np.sum(moved & (counts > 1) & (counts < taps.shape[1])) >= len(taps))
