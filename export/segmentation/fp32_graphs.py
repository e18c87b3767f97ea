"""Adds the FP32 flight graphs, and checks each against the plain graph."""

import logging
from functools import partial

import numpy as np

from ...formats.errors import SwathError
from ...formats.model.folder import Graph
from ...formats.model.pixel_plan import FAMILY as PIXEL_FAMILY
from ...formats.normalisation import Floats
from ...runtime.backends.catalogue import BY_NAME, OPENVINO, TENSORRT
from ...runtime.planning.checks.answers import logits_of
from ..graph.network import ML_DOMAIN, Network
from ..graph.operators import compares_activations, looped_nodes
from ..graph.probe import logits
from ..steps.backends import on_each_backend
from ..steps.build import Build
from .comparison import check_logits

log = logging.getLogger(__name__)


def add_fp32_graphs(build: Build) -> None:
    for mode, network in build.forms(build.network):
        build.add(Graph(f"{mode}.fp32.onnx", mode, "fp32", "any"), network)


def check_fp32_graphs(build: Build, plain: Network, tile: Floats, subject: object) -> None:
    """Check each backend's logits on one normalised NCHW `tile`, and note its largest error."""
    expected = {"tiles": logits(plain, tile)}
    if build.model.continuous:
        gated = build.model.continuous.gate_window is not None
        expected["continuous"] = (
            logits(build.windowed(build.network), tile) if gated else expected["tiles"]
        )
    measure = partial(logits_of, lines=np.moveaxis(tile, 1, -1))
    jumps = compares_activations(plain)
    errors: dict[str, dict[str, float]] = {mode: {} for mode in expected}
    for mode, reference in expected.items():
        for name, actual in on_each_backend(build.model, mode, "fp32", measure).items():
            what = f"the {mode} graph on {name}"
            try:
                errors[mode][name] = check_logits(
                    subject, what, actual[None], "the plain graph", reference, jumps=jumps
                )
            except SwathError as error:
                if BY_NAME[name].defines_graphs:
                    raise
                log.warning("%s: %s, so the MODEL will not use it", subject, error.cause)
                reason = f"computed the {mode} graph wrongly at export"
                if BY_NAME[name].is_own:  # Its INT8 plan is another program.
                    build.remove("fp32", PIXEL_FAMILY)
                    build.note(not_native=f"it {reason}")
                else:
                    build.rule_out(name, reason)
    build.note(fp32={"logit_error": errors})


def rule_out_backends(build: Build) -> None:
    """Rule out the libraries that lack `ai.onnx.ml`, for a network with trees or the like."""
    own = [node.op_type for node in looped_nodes(build.network) if node.domain == ML_DOMAIN]
    for backend in (OPENVINO, TENSORRT) if own else ():
        build.rule_out(backend.name, f"has no {own[0]}")
