"""A detector with what is known of its data, and Swath's own file for one."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...formats.errors import SwathError
from ...formats.model.detector import Rules
from ...formats.model.spectra import KnownSpectra
from ...formats.model.versions import stored
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ..loading.checkpoint import (
    check_description,
    damaged_description,
    stored_spectra,
    write_weights,
)
from ..loading.narrowing import Removed, narrow, read_removed
from ..loading.recognise import check_values, differences
from .design import Design, name_of
from .network import HEADS, DetectorNetwork

State = dict[str, Tensor]


@dataclass(frozen=True)
class DetectorCheckpoint:
    network: DetectorNetwork
    """Float32, in eval mode."""
    categories: dict[int, str]
    """The COCO id and the name of each class, in the network's order."""
    normalisation: Normalisation | None
    tile: int
    """The side of a window, in the source's pixels."""
    wavelengths_nm: tuple[float, ...] | None = None
    spectra: KnownSpectra | None = field(default=None, repr=False, compare=False)
    """What Swath's training saw."""

    def __post_init__(self) -> None:
        if len(self.categories) != self.network.classes:
            raise ValueError(f"{len(self.categories)} names for {self.network.classes} classes")
        check_description(self.bands, self.wavelengths_nm, self.normalisation, self.tile)

    @property
    def arch(self) -> str:
        return name_of(self.network.design)

    @property
    def rules(self) -> Rules:
        return self.network.design.rules

    @property
    def bands(self) -> int:
        return self.network.bands

    @property
    def classes(self) -> int:
        return self.network.classes

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(self.categories.values())


def load_network(
    path: Path, state: State, design: Design, removed: Removed | None = None
) -> DetectorNetwork:
    """Build a detector from `state`, which must hold every weight, under Swath's own names."""
    state = {key: t for key, t in state.items() if not key.endswith("num_batches_tracked")}
    bands, head = state["backbone.conv1.weight"].shape[1], HEADS[design.head]
    classes = len(state[head.logits_key]) - head.has_background
    with torch.device("meta"):
        network = DetectorNetwork(bands, classes, design)
    narrow(network, removed or {})
    if gist := differences(network.state_dict(), state)[1]:
        fix = "docs/detector-import.md lists the variants that Swath imports."
        raise SwathError(path, f"does not fit {name_of(design)}: {gist}", fix)
    check_values(path, state)
    blank = {key: torch.tensor(0) for key in network.state_dict()}
    network.load_state_dict(
        blank | {k: t.float().contiguous() for k, t in state.items()}, assign=True
    )
    return network.eval()


def from_own_file(path: Path, state: State, about: dict[str, Any]) -> DetectorCheckpoint:
    try:
        wavelengths, normalisation = about["wavelengths_nm"], about["normalisation"]
        design = Design.from_json(about["detector"])
        network = load_network(path, state, design, read_removed(about, path))
        return DetectorCheckpoint(
            network=network,
            categories={int(key): str(name) for key, name in about["categories"]},
            normalisation=normalisation and Normalisation.from_json(normalisation),
            tile=int(about["tile"]),
            wavelengths_nm=wavelengths and tuple(map(float, wavelengths)),
            spectra=stored_spectra(about, network.bands, path),
        )
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise damaged_description(path, error) from error


def save_detector(checkpoint: DetectorCheckpoint, path: PathLike) -> None:
    """Write a new file, whole or not at all: safetensors if so named, else `torch.save`."""
    design, version = stored(checkpoint.network.design)
    about = {
        "format_version": version,
        "arch": checkpoint.arch,
        "detector": design,
        "categories": list(checkpoint.categories.items()),
        "wavelengths_nm": checkpoint.wavelengths_nm,
        "normalisation": checkpoint.normalisation and checkpoint.normalisation.to_json(),
        "tile": checkpoint.tile,
    }
    if checkpoint.spectra:
        about["spectra"] = checkpoint.spectra.to_json()
    write_weights(checkpoint.network, about, path)
