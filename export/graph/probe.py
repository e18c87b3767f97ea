"""Runs a network as written, with no optimisation, to look at any of its tensors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from ...runtime.backends.onnxruntime import unoptimised_session
from .network import Network

LOGIT_TOLERANCE = 1e-3  # of the logits' range
Size = tuple[int, int]
Shapes = dict[str, tuple[int, ...]]
Values = dict[str, NDArray[Any]]
Probe = Callable[[NDArray[Any]], Values]


def open_session(model: onnx.ModelProto) -> Any:
    return unoptimised_session(model.SerializeToString())


def open_session_for(network: Network, tensors: Iterable[str]) -> Any:
    """Open a session whose outputs are these tensors."""
    model = network.to_onnx()
    del model.graph.output[:]
    for name in tensors:
        model.graph.output.add().name = name
    return open_session(model)


def noise(*shape: int) -> NDArray[np.float32]:
    """Return uniform noise from 0 to 1, the same at every call."""
    return np.random.default_rng(0).random(shape, np.float32)


def open_probe(network: Network, tensors: Sequence[str] | None = None) -> Probe:
    """Return a function from NCHW input to the named tensors (by default, the outputs)."""
    source = network.inputs[0].name
    names = [name for name in tensors or [port.name for port in network.outputs] if name != source]
    session = open_session_for(network, names)

    def run(batch: NDArray[Any]) -> Values:
        return dict(zip(names, session.run(names, {source: batch}), strict=True)) | {source: batch}

    return run


def logits(network: Network, batch: NDArray[Any]) -> NDArray[Any]:
    """Compute the first output for an NCHW batch, one item at a time."""
    probe = open_probe(network)
    name = network.outputs[0].name
    return np.concatenate([probe(item[None])[name] for item in batch])


def all_tensors(network: Network, lines: int, samples: int) -> Values:
    """Compute every tensor's value for one blank input of this size."""
    port = network.inputs[0]
    names = list(network.producers())
    return open_probe(network, names)(np.zeros((1, int(port.shape[1]), lines, samples), port.dtype))


def shapes(network: Network, lines: int, samples: int) -> Shapes:
    return {name: value.shape for name, value in all_tensors(network, lines, samples).items()}
