"""Stands in for the gates that the Spectral-Spatial FPN's code trains with and does not save.

That code draws a new CBAM after each ResNet stage at every call. Its two untrained sigmoids give
about a half each, and the rest of the network learns to expect that scale.
"""

import logging
from pathlib import Path

import torch

from ....formats.errors import SwathError
from ..network import DetectorNetwork

log = logging.getLogger(__name__)

UNTRAINED_GATE = 0.25


@torch.no_grad()
def _fold(network: DetectorNetwork) -> None:
    """Scale the weights that read each stage's output, which equals scaling that output."""
    readers = [f"neck.lateral.{stage}.0" for stage in range(4)]
    readers += [
        f"backbone.layer{k}.0.{conv}" for k in (2, 3, 4) for conv in ("conv1", "downsample.0")
    ]
    for name in readers:
        # Not in place: the tensor may be the caller's own.
        weight = network.get_parameter(f"{name}.weight")
        weight.data = weight * UNTRAINED_GATE


def settle_gates(path: Path, network: DetectorNetwork, origin: str, fold: bool | None) -> None:
    """Fold the gates if `fold`. If it is None, warn where the file may be from that code."""
    if fold and network.design.neck == "ssfpn":
        raise SwathError(path, "holds trained gates of its own", "Leave out --fold-gates.")
    if fold:
        if origin != "mmdetection":
            log.warning("%s is not MMDetection's; folding gates that it never had spoils it", path)
        _fold(network)
    elif (
        fold is None
        and (origin, network.design.neck) == ("mmdetection", "pan")
        and network.bands > 3
    ):
        message = (
            "%s has a PAFPN neck and %d bands, as the Spectral-Spatial FPN's checkpoints do. If "
            "that paper's code trained it, it will find little or nothing without --fold-gates, "
            "which multiplies each stage by %g. Otherwise --no-fold-gates silences this"
        )
        log.warning(message, path, network.bands, UNTRAINED_GATE)
