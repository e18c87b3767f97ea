"""Checkpoints: other people's, imported from their keys, and Swath's own."""

import json
import shlex
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...formats.errors import DAMAGE, SwathError, check_version, first_line, require
from ...formats.model.spectra import KnownSpectra
from ...formats.new_file import new_file
from ...formats.normalisation import Normalisation
from ...formats.paths import PathLike
from ...formats.version import SWATH_VERSION
from ..segmentation.architectures import KNOWN
from .hyperkon_authors import from_authors, is_authors
from .look_ahead import LookAhead
from .narrowing import KEY, read_removed, removed_from
from .recognise import recognise
from .weights import METADATA_KEY, is_detector, read_weights

FORMAT_VERSION = 2
_SHRUNK_VERSION = 2
"""Of a file with a look-ahead or with narrowed layers, which release 0.1.0 would misread."""


@dataclass(frozen=True)
class Checkpoint:
    """A network and what is known of its data. A bare state dict leaves the last seven None.

    `arch` names the architecture, `wavelengths_nm` has one value for each of the `bands`, and
    `class_names` one for each of the `classes`. `normalisation` leads from a cube's values to the
    input, and `tile` is the side of a training crop in pixels. Raises ValueError if lengths differ.
    """

    network: nn.Module
    """Float32, in eval mode: normalised `[batch, bands, H, W]` in, logits out."""
    arch: str
    bands: int
    classes: int
    class_names: tuple[str, ...] | None = None
    wavelengths_nm: tuple[float, ...] | None = None
    normalisation: Normalisation | None = None
    tile: int | None = None
    pretext: str | None = None
    """The pre-training task that made it. Only its encoder is then of use."""
    look_ahead: LookAhead | None = None
    """From `swath shrink --look-ahead`: the most `lines`, and the gates' `window`."""
    spectra: KnownSpectra | None = field(default=None, repr=False, compare=False)
    """What Swath's training saw, which export passes on to the MODEL. Its parts are not public."""

    def __post_init__(self) -> None:
        if self.class_names is not None and len(self.class_names) != self.classes:
            raise ValueError(f"{len(self.class_names)} class names for {self.classes} classes")
        check_description(self.bands, self.wavelengths_nm, self.normalisation, self.tile)


def check_description(
    bands: int,
    wavelengths_nm: tuple[float, ...] | None,
    normalisation: Normalisation | None,
    tile: int | None,
) -> None:
    """Raise ValueError unless each list has a value for each band, and the tile is positive."""
    for values in wavelengths_nm, normalisation.mean if normalisation else None:
        if values is not None and len(values) != bands:
            raise ValueError(f"a list of {len(values)} values for {bands} bands")
    if tile is not None and tile < 1:
        raise ValueError(f"the tile size is {tile}")


def problem_in(error: Exception) -> str:
    """Say in a few words what went wrong in reading a file's description."""
    return f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)


def damaged_description(path: Path, error: Exception) -> SwathError:
    cause = f"has a damaged description: {problem_in(error)}"
    return SwathError(path, cause, "Copy it again, or train it anew.")


def _with_metadata(checkpoint: Checkpoint, data: Any, path: Path) -> Checkpoint:
    def optional(key: str, convert: Any) -> Any:
        return None if data[key] is None else convert(data[key])

    try:
        data = {"pretext": None, "look_ahead": None} | data  # Earlier files lack these two.
        return replace(
            checkpoint,
            class_names=optional("class_names", lambda names: tuple(map(str, names))),
            wavelengths_nm=optional("wavelengths_nm", lambda values: tuple(map(float, values))),
            normalisation=optional("normalisation", Normalisation.from_json),
            tile=optional("tile", int),
            pretext=optional("pretext", str),
            look_ahead=optional("look_ahead", LookAhead.from_json),
            spectra=stored_spectra(data, checkpoint.bands, path),
        )
    except DAMAGE as error:
        raise damaged_description(path, error) from error


def stored_spectra(data: dict[str, Any], bands: int, path: Path) -> KnownSpectra | None:
    return KnownSpectra.from_json(data["spectra"], bands, path) if data.get("spectra") else None


def refuse_newer(metadata: Any, path: Path) -> None:
    version = metadata.get("format_version") if isinstance(metadata, dict) else None
    if isinstance(version, int):
        check_version(path, version, FORMAT_VERSION)


def _no_classifier(path: Path, pretext: str) -> SwathError:
    name = shlex.quote(str(path))
    fix = f"Train one with: swath train CUBE --labels LABELS --init {name} -o tuned.pt, and then "
    fix += "use tuned.pt."
    if pretext == "contrastive":
        fix += f" For its vectors as ONNX: swath embed {name} --onnx embedder.onnx"
    return SwathError(path, "is only pre-trained, and has no classifier", fix)


def load_checkpoint(
    path: PathLike, arch: str | None = None, *, pretrained: bool = False
) -> Checkpoint:
    """Read a checkpoint without running any code in it.

    Architecture, widths, bands and classes come from the weights; `arch` only confirms them. A file
    from `swath pretrain` or HyperKon's authors gives no classes, and needs `pretrained`.

    Raises SwathError if `path` is damaged, is newer, or holds a detector or an unknown network.
    """
    path = Path(path)
    weights = read_weights(path)
    refuse_newer(weights.metadata, path)
    if is_detector(weights):
        fix = "swath export takes it, and so does swath train --init with a detector's --arch."
        raise SwathError(path, "holds a detector, not a network that classifies pixels", fix)
    if isinstance(weights.metadata, dict) and "sharpener" in weights.metadata:
        fix = "Give it to swath sharpen --model."
        raise SwathError(path, "holds a sharpening network, and has no classifier", fix)
    authors = is_authors(weights.tensors)
    if authors and not pretrained:
        raise _no_classifier(path, "contrastive")
    tensors = from_authors(path, weights.tensors) if authors else weights.tensors
    name, network = recognise(path, tensors, arch, read_removed(weights.metadata, path))
    state = network.state_dict()
    known = KNOWN[name]
    bands, classes = state[known.input_keys[0]].shape[1], len(state[known.last_key])
    found = Checkpoint(network, name, bands, classes)
    if authors:
        found = replace(found, pretext="contrastive")
    elif weights.metadata is not None:
        found = _with_metadata(found, weights.metadata, path)
    if found.pretext and not pretrained:
        raise _no_classifier(path, found.pretext)
    return found


def save_checkpoint(checkpoint: Checkpoint, path: PathLike) -> None:
    """Write `checkpoint` whole or not at all: as safetensors if so named, else by `torch.save`.

    Raises SwathError if `path` exists or cannot be written.
    """
    about = {
        "format_version": 1,
        "arch": checkpoint.arch,
        "class_names": checkpoint.class_names,
        "wavelengths_nm": checkpoint.wavelengths_nm,
        "normalisation": checkpoint.normalisation and checkpoint.normalisation.to_json(),
        "tile": checkpoint.tile,
        "pretext": checkpoint.pretext,
    }
    if checkpoint.spectra:
        about["spectra"] = checkpoint.spectra.to_json()
    if checkpoint.look_ahead:
        about |= {"format_version": _SHRUNK_VERSION, "look_ahead": asdict(checkpoint.look_ahead)}
    write_weights(checkpoint.network, about, path)


def write_weights(network: nn.Module, about: dict[str, Any], path: PathLike) -> None:
    if removed := removed_from(network):
        version = max(about["format_version"], _SHRUNK_VERSION)
        about = about | {"format_version": version, KEY: removed}
    # Through JSON, so that NumPy scalars and tuples become what any safe loader reads.
    text = json.dumps(about | {"swath_version": SWATH_VERSION}, default=float)
    state = {key: t.cpu().contiguous() for key, t in network.state_dict().items()}
    with new_file(Path(path)) as file:
        if Path(path).suffix == ".safetensors":
            file.write(
                require("safetensors.torch", "export", path).save(state, {METADATA_KEY: text})
            )
        else:
            torch.save({METADATA_KEY: json.loads(text), "state_dict": state}, file)
