"""Tries a compiled graph on a small image, so that a fault shows before the mode is offered."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..graph.network import Network
from ..graph.operators import compares_activations
from ..graph.probe import LOGIT_TOLERANCE, logits, open_session
from .compiler import Streamed
from .state import VALID


def try_streamed(streamed: Streamed, whole: Network, tile: int) -> None:
    """Raise ValueError unless strips give what `whole` gives, at a size other than the tile's."""
    side = (tile // streamed.multiple + 1) * streamed.multiple
    port = whole.inputs[0]
    image = np.random.default_rng(0).random((1, int(port.shape[1]), side, side)).astype(port.dtype)
    expected = logits(whole, image)
    error = np.abs(_in_strips(streamed, image) - expected).max() / max(np.ptp(expected), 1e-12)
    # Where rounding can tip a comparison, the FP32 graphs' own check knows what to allow.
    if error > LOGIT_TOLERANCE and not compares_activations(whole):
        raise ValueError(f"strips differ from the whole image by {error:.2g} of the logits' range")


def _in_strips(streamed: Streamed, image: NDArray[Any]) -> NDArray[Any]:
    """Run `image` as two strips: the shortest possible, and then the rest."""
    network, (lines, samples) = streamed.network, image.shape[2:]
    session = open_session(network.to_onnx())
    states = {}
    for port in network.inputs[2:]:
        _, _, *ratio = port.name.replace("_over", "").split("_")
        columns = samples * int(ratio[0]) // int(ratio[1]) if ratio else 1
        states[port.name] = np.zeros((*map(int, port.shape[:3]), columns), port.dtype)
    total = lines - streamed.delay // -streamed.multiple * streamed.multiple + streamed.multiple
    padded = np.pad(image, [(0, 0), (0, 0), (0, total - lines), (0, 0)])
    valid = (np.arange(total) < lines).astype(np.float32).reshape(1, 1, -1, 1)
    rows = []
    for strip in np.s_[: streamed.multiple], np.s_[streamed.multiple :]:
        feed = {network.inputs[0].name: padded[:, :, strip], VALID: valid[:, :, strip]}
        result, *following = session.run(None, feed | states)
        states = dict(zip(states, following, strict=True))
        rows.append(result)
    return np.concatenate(rows, 2)[:, :, streamed.delay : streamed.delay + lines]
