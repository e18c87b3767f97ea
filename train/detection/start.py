"""`--init`: starting from another detector, or from a ResNet that classifies ImageNet."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...formats.errors import SwathError, first_line, require
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ...models.detection.backbone import ResNet
from ...models.detection.checkpoint import DetectorCheckpoint, State
from ...models.detection.design import BACKBONES, Design
from ...models.detection.importer import detector_from
from ...models.detection.network import DetectorNetwork
from ...models.loading.narrowing import narrow, removed_from
from ...models.loading.recognise import check_values, differences, unwrap
from ...models.loading.weights import is_detector, read_weights
from ..data.whitening import fold

log = logging.getLogger(__name__)

_HUB_NAME = re.compile(r"timm/\w[\w.-]*")
_FILE_SUFFIXES = ".pt", ".pth", ".ckpt", ".bin", ".safetensors"
_RESNET_MARK, _STEM = "layer4.0.downsample.0.weight", "backbone.conv1.weight"
_GREEN_NM = 500, 600
_ANCHORS = "anchor_sizes", "anchor_ratios", "proposal_stds"
_POOLING = "style", "aligned", "sampling_ratio", "finest_scale"


@dataclass(frozen=True)
class DetectorStart:
    name: str
    state: State
    """Under a detector's names."""
    detector: DetectorCheckpoint | None = None

    def design_for(self, design: Design) -> Design:
        """Return `design` with the settings that these weights assume but do not show."""
        if self.detector is None:
            return design
        theirs = self.detector.network.design
        names = (*_POOLING, *(_ANCHORS if theirs.rules.anchors == design.rules.anchors else ()))
        kept = {name: getattr(theirs.rules, name) for name in names}
        if design.rules.family == "queryinst":
            # Its boxes pass the edge, where only a fixed ratio is exact.
            kept["sampling_ratio"] = theirs.rules.sampling_ratio or design.rules.sampling_ratio
            if theirs.rules.family == "queryinst":
                kept |= dict.fromkeys(("proposals", "detections"), theirs.rules.proposals)
        rules = replace(design.rules, **kept)
        return replace(
            design, early_stride=theirs.early_stride, norm_epsilon=theirs.norm_epsilon, rules=rules
        )

    def normalisation_for(self, bands: int, measured: Normalisation) -> Normalisation:
        """Return the detector's normalisation if it has one for these bands, else `measured`."""
        kept = self.detector and self.detector.bands == bands and self.detector.normalisation
        if not kept:
            return measured
        mean, std = np.array(measured.mean), np.array(measured.std)
        spread = float(np.median(kept.apply(mean + std) - kept.apply(mean - std))) / 2
        if not 0.01 < spread < 20:
            message = "%s was trained on values in other units; its normalisation is kept. %s"
            log.warning(message, self.name, "Give --scale to replace it.")
        return kept

    def load_into(self, network: DetectorNetwork, wavelengths: Sequence[float] | None) -> None:
        self._narrow(network)
        given = dict(self.state)
        own = network.state_dict()
        if given[_STEM].shape[1] == 3 and (network.bands != 3 or self.detector is None):
            given[_STEM] = widened(given[_STEM], network.bands, wavelengths)
        fitting = {key: t for key, t in given.items() if key in own and own[key].shape == t.shape}
        # QueryInst's heads hold most of its tensors, and another kind of detector has none of them.
        lacking = any(key.startswith("backbone.layer") for key in own.keys() - fitting.keys())
        if self.detector and lacking and len(fitting) < len(own) / 2:
            cause = f"fits only {len(fitting)} of this network's {len(own)} tensors"
            raise SwathError(self.name, cause, "Give a detector with the same backbone.")
        if _STEM not in fitting:
            log.warning("%s is for other bands, so the first layer starts at random", self.name)
        network.load_state_dict(fitting, strict=False)
        log.info("Starting from %d of %d tensors in %s", len(fitting), len(own), self.name)

    def _narrow(self, network: DetectorNetwork) -> None:
        """Narrow `network` to the widths of a detector that was shrunk."""
        if self.detector and (removed := removed_from(self.detector.network)):
            ours, theirs = (
                (each.design.backbone, each.design.neck, each.design.channels)
                for each in (network, self.detector.network)
            )
            if ours != theirs:
                cause = "was shrunk, so its backbone and its neck cannot be parted"
                fix = f"Give an --arch with the backbone {theirs[0]} and the neck {theirs[1]}."
                raise SwathError(self.name, cause, fix)
            narrow(network, removed)


def read_start(init: PathLike, design: Design, fold_gates: bool | None = None) -> DetectorStart:
    """Read a file, or a timm model by its Hugging Face name. Only such a name uses the network."""
    name = str(init)
    path = Path(init)
    if _HUB_NAME.fullmatch(name) and path.suffix not in _FILE_SUFFIXES and not path.exists():
        path = _download(name)
    weights = read_weights(path)
    if is_detector(weights):
        if design.neck == "ssfpn":  # New gates pass a quarter too, and both would pass a sixteenth.
            if fold_gates:
                log.info("%s: the new gates stand in for the old, so nothing is folded", name)
            fold_gates = False
        detector = detector_from(path, weights, None, fold_gates)
        return DetectorStart(name, detector.network.state_dict(), detector)
    if fold_gates:
        raise SwathError(name, "is not a detector's checkpoint", "Leave out --fold-gates.")
    if not any(key.endswith(_RESNET_MARK) for key in weights.tensors):
        fix = "Give a detector, a torchvision or timm ResNet, or timm/resnet50.a1_in1k."
        raise SwathError(name, "holds no detector and no ResNet", fix)
    state = unwrap(path, weights.tensors, [_RESNET_MARK])
    state = {key: t for key, t in state.items() if not key.startswith("fc.")}
    if gist := _misfit(state, design.backbone):
        if fits := [each for each in BACKBONES if not _misfit(state, each)]:
            cause = f"holds {fits[0]}, and this detector's backbone is {design.backbone}"
            raise SwathError(name, cause, f"Add --backbone {fits[0]}.")
        fix = "Give a plain ResNet-18, 34, 50 or 101, such as timm/resnet50.a1_in1k."
        raise SwathError(name, f"does not fit {design.backbone}: {gist}", fix)
    check_values(path, state)
    return DetectorStart(name, {f"backbone.{key}": tensor.float() for key, tensor in state.items()})


def _misfit(state: State, backbone: str) -> str:
    stem = state.get("conv1.weight", torch.empty(0))
    with torch.device("meta"):
        wanted = ResNet(stem.shape[1] if stem.ndim == 4 else 3, Design(backbone)).state_dict()
    return differences(wanted, state)[1]


def _download(name: str) -> Path:
    hub = require("huggingface_hub", "hub", name)
    try:
        return Path(hub.hf_hub_download(name, "model.safetensors"))
    except Exception as error:  # its own, its HTTP client's and the disk's share no narrower base
        cause = f"is no file, and Hugging Face did not give it: {first_line(error)}"
        fix = "Check the name and the connection, or give its model.safetensors as a file."
        raise SwathError(name, cause, fix) from error


def widened(stem: Tensor, bands: int, wavelengths: Sequence[float] | None) -> Tensor:
    """Share out the filters for red, green and blue among the bands that stand for each.

    So an image whose bands are all alike gives what a grey picture gave. Bands go by wavelength if
    each colour has one, with the infrared as red; otherwise each third of them takes a colour.
    """
    colour = 2 - np.digitize(np.array(wavelengths or (), float), _GREEN_NM)
    if len(set(colour)) == 3:
        shares = (colour == np.arange(3)[:, None]).astype(float)
    else:
        # Each band in three slivers, so that any number of bands divides evenly.
        shares = np.eye(3).repeat(bands, 1).reshape(3, bands, 3).sum(2)
    shares /= shares.sum(1, keepdims=True)
    return fold(stem, torch.from_numpy(shares).float())
