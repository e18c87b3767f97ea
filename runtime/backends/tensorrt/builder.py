"""The process that builds one engine. TensorRT may abort, and keeps memory that it has used."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ....cpp_ext.gpu.layouts import VECTORISED
from ....formats.errors import SwathError
from ....formats.model.folder import open_model
from ..base import Job
from ..specialised import specialised_graph
from .library import RTX, create, import_tensorrt, last_errors, load_plugins, logger
from .plans import REFUSED

_kept_caches: list[Any] = []  # a builder config does not own its timing cache


class BuildError(Exception):
    """A failed build, with TensorRT's reason as its message."""


def parse(trt: Any, builder: Any, graph: bytes) -> tuple[Any, Any]:
    """Return the network and its parser, which holds the weights and must outlive the build."""
    network = builder.create_network(1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED))
    parser = trt.OnnxParser(network, logger(trt))
    if not parser.parse(graph):
        faults = (parser.get_error(index) for index in range(parser.num_errors))
        named = (f"{f.node_operator()} node {f.node_name()!r}: {f.desc()}" for f in faults)
        raise BuildError("; ".join(named) or last_errors(trt))
    return network, parser


def _vectorise(trt: Any, network: Any, names: tuple[str, ...]) -> None:
    """Give these inputs and outputs the layout of TensorRT's own convolutions.

    Only another engine reads them, so neither engine has to reformat them.
    """
    inputs = map(network.get_input, range(network.num_inputs))
    outputs = map(network.get_output, range(network.num_outputs))
    for tensor in (*inputs, *outputs):
        if tensor.name in names:
            wanted = VECTORISED[np.dtype(trt.nptype(tensor.dtype)).name]
            tensor.allowed_formats = 1 << int(getattr(trt.TensorFormat, wanted.upper()))


def _build(
    trt: Any, job: Job, capability: int | None, workspace: int | None, timing_cache: Path
) -> bytes:
    builder = create(trt, trt.Builder)
    network, _parser = parse(trt, builder, specialised_graph(job).to_bytes())
    _vectorise(trt, network, job.keeps)
    config = builder.create_builder_config()
    if workspace:
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, workspace)
    if capability:
        config.num_compute_capabilities = 1
        config.set_compute_capability(getattr(trt.ComputeCapability, f"SM{capability}"), 0)

    timed = trt.__name__ != RTX  # TensorRT-RTX times nothing while it builds
    if timed:
        _load_cache(config, timing_cache)
    logger(trt).errors.clear()
    plan = builder.build_serialized_network(network, config)
    if plan is None:
        raise BuildError(last_errors(trt))
    if timed:
        _save_cache(config.get_timing_cache().serialize(), timing_cache)
    return bytes(plan)


def _load_cache(config: Any, path: Path) -> None:
    """Load the timing cache. One that is damaged or from another GPU costs only a slower build."""
    for saved in path.read_bytes() if path.is_file() else b"", b"":
        cache = config.create_timing_cache(saved)
        if cache and config.set_timing_cache(cache, False):
            _kept_caches.append(cache)
            return


def _save_cache(content: Any, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_bytes(bytes(content or b""))
        partial.replace(path)
    except OSError as error:
        logging.warning("The timing cache was not saved: %s", error)


def main(request: dict[str, Any]) -> int:
    try:
        trt = import_tensorrt(request["library"])
        model = open_model(request["model"])
        graph = next(each for each in model.graphs if each.file == request["graph"])
        batch, lines, samples = request["shape"]
        resized = tuple((name, tuple(shape)) for name, shape in request["resized"])
        output = request["output"]
        keeps = tuple(request["vectorised"] or ())
        job = Job(model, graph, batch, lines, samples, output, keeps=keeps, resized=resized)
        if request["plugins"]:
            load_plugins(trt, Path(request["plugins"]))
        timing_cache = Path(request["timing_cache"])
        plan = _build(trt, job, request["capability"], request["workspace"], timing_cache)
        Path(request["plan"]).write_bytes(plan)
    except (BuildError, SwathError, OSError) as error:
        print(" ".join(str(error).split()), file=sys.stderr)
        return REFUSED
    return 0


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    sys.exit(main(json.load(sys.stdin)))
