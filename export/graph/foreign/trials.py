"""Tries a file's graph on made-up input, which it may well refuse."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....formats.errors import first_line
from ..network import Network
from ..operators import compares_activations
from ..probe import LOGIT_TOLERANCE, Size, Values, open_probe
from .conventions import UnsupportedError


def blank_values(network: Network, size: Size, batch: int = 1) -> Values:
    """Return every tensor for a blank input. Raise UnsupportedError if it does not run."""
    blank = np.zeros((batch, int(network.inputs[0].shape[1]), *size), np.float32)
    try:
        return network.constants | open_probe(network, list(network.producers()))(blank)
    except Exception as error:  # ONNX Runtime's exceptions share no narrower base
        cause = f"does not run on {size[0]} x {size[1]} pixels: {first_line(error)}"
        fix = (
            "Give the training size with --tile (--patch for a patch classifier), and check "
            "--input-layout. Custom operators must be exported as standard ones."
        )
        raise UnsupportedError(cause, fix) from error


def output_or_none(network: Network, batch: NDArray[Any]) -> NDArray[Any] | None:
    """Return the first output for a whole batch at once, or None if it does not run on that."""
    try:
        return open_probe(network)(batch)[network.outputs[0].name]
    except Exception:  # ONNX Runtime's exceptions share no narrower base
        return None


def is_close(actual: NDArray[Any] | None, expected: NDArray[Any] | None, network: Network) -> bool:
    """Tell whether two results differ by no more than rounding in `network` explains."""
    if actual is None or expected is None or actual.shape != expected.shape:
        return False
    gaps = np.abs(actual - expected)
    gap = np.quantile(gaps, 0.9) if compares_activations(network) else gaps.max()
    return bool(gap <= LOGIT_TOLERANCE * np.ptp(expected))
