"""HyperKon as its authors' training code saves it, translated to Swath's keys.

Their 3-D convolutions see a depth of 1, so each equals the 2-D one of its middle slice. Their
files hold a backbone and its projection head, and no classifier.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import torch

from ...formats.errors import SwathError
from ..segmentation.architectures import KNOWN
from .recognise import State, check_values, differences, unwrap

_HEAD = "projector.0.weight"
_RESNEXT, _RESIDUAL = "layer1.0.conv1.weight", "res_block1."
_SINGLE_LAYER = "cbam.ca.fc1.weight", "conv.pointwise.weight"
_READ = "Swath reads their ResNeXts and their residual networks with batch norms."
Layers = Iterator[tuple[str, str]]
"""Each layer's name in their code, and in Swath. A name may have several spellings."""


def is_authors(tensors: State) -> bool:
    def has(key: str) -> bool:
        return any(f".{name}".endswith(f".{key}") for name in tensors)

    resnext = any(name.endswith(_RESNEXT) and t.ndim == 5 for name, t in tensors.items())
    residual = any(_RESIDUAL in name for name in tensors)
    return (has(_HEAD) and (resnext or residual)) or all(map(has, _SINGLE_LAYER))


def _found(pattern: str, state: State) -> set[tuple[str, ...]]:
    return {match.groups() for key in state if (match := re.match(pattern, key))}


def _resnext_layers(state: State) -> Layers:
    firsts = {(stage, "0") for stage in "1234"}
    for stage, index in firsts | _found(r"layer([1-4])\.(\d+)\.", state):
        theirs, ours = f"layer{stage}.{index}", f"backbone.stages.{int(stage) - 1}.{index}"
        for k, part in enumerate(("reduce", "grouped", "expand"), 1):
            yield f"{theirs}.conv{k}", f"{ours}.{part}.0"
            yield f"{theirs}.bn{k}", f"{ours}.{part}.1"
        for k in (0, 1):
            yield f"{theirs}.downsample.{k}", f"{ours}.shortcut.{k}"
            yield f"{theirs}.se.fc.{2 * k}", f"{ours}.gate.fc{k + 1}"


def _layer(conv: str, norm: str, ours: str) -> Layers:
    yield f"{conv}.depthwise", f"{ours}.depthwise"
    yield f"{conv}.pointwise", f"{ours}.conv"
    yield conv, f"{ours}.conv"
    yield norm, f"{ours}.norm"


def _residual_layers(state: State) -> Layers:
    yield from _layer("conv2", "bn2", "backbone.last")
    for (number,) in {("1",)} | _found(r"res_block([1-9])\.", state):
        theirs, ours = f"res_block{number}", f"backbone.blocks.{int(number) - 1}"
        for k, suffix in enumerate(("", "2")):
            yield f"{theirs}.depthwise{suffix}", f"{ours}.layers.{k}.depthwise"
            yield f"{theirs}.pointwise{suffix}", f"{ours}.layers.{k}.conv"
            yield f"{theirs}.bam.channel_attention.{2 * k}", f"{ours}.gate.fc{k + 1}"
            yield f"{theirs}.se.fc.{2 * k}", f"{ours}.gate.fc{k + 1}"
            yield f"{theirs}.cbam.fc.{2 * k}", f"{ours}.cbam.fc{k + 1}"
        for k in range(3):
            yield from _layer(f"{theirs}.conv{k + 1}", f"{theirs}.bn{k + 1}", f"{ours}.layers.{k}")
        yield from _layer(f"{theirs}.shortcut.0", f"{theirs}.shortcut.1", f"{ours}.shortcut")
        yield f"{theirs}.cbam.conv.0", f"{ours}.cbam.spatial"


def _renamed(state: State, layers: dict[str, str]) -> State:
    parts = ((key.rpartition("."), tensor) for key, tensor in state.items())
    return {layers.get(layer, layer) + dot + kind: t for (layer, dot, kind), t in parts}


def _with_whole_stem(state: State) -> State:
    """Replace a separable first layer by the one convolution that it equals.

    Training folds its principal components into that layer, which must therefore read all bands.
    """
    keys = "conv1.depthwise.weight", "conv1.pointwise.weight"
    if not all(key in state and state[key].ndim == 4 for key in keys):
        return state
    spatial, mixing = (state[key].float() for key in keys)
    if (*spatial.shape[:2], 1, 1) != (mixing.shape[1], 1, *mixing.shape[2:]):
        return state
    whole = {"conv1.weight": mixing * spatial[:, 0]}
    return {key: t for key, t in state.items() if key not in keys} | whole


def _variant(state: State) -> str:
    if _RESNEXT in state:
        return "hyperkon" if any(".se." in key for key in state) else "hyperkon-3d"
    if any(".cbam." in key for key in state):
        return "hyperkon-cbam"
    return "hyperkon-dsc" if "conv2.depthwise.weight" in state else "hyperkon-residual"


def from_authors(path: Path, tensors: State) -> State:
    """Return the state dict of the same network in Swath, with a blank classifier."""
    state = unwrap(path, tensors, (_HEAD, _SINGLE_LAYER[0]))
    if _HEAD not in state or not any("bn1." in key for key in state):
        kind = "other norms than batch norms" if _HEAD in state else "a single layer"
        raise SwathError(path, f"holds one of the HyperKon authors' trials, with {kind}", _READ)
    check_values(path, state)
    state = {k: t[:, :, t.shape[2] // 2] if t.ndim == 5 else t for k, t in state.items()}
    state, name = _with_whole_stem(state), _variant(state)
    ours = {"conv1": "backbone.stem.0", "bn1": "backbone.stem.1", "projector.3": "projector.2"}
    ours |= (_resnext_layers if _RESNEXT in state else _residual_layers)(state)
    used = {key.rpartition(".")[0] for key in state}
    theirs = {ours[layer]: layer for layer in sorted(ours, key=used.__contains__)}
    translated = _renamed(state, ours)
    try:
        with torch.device("meta"):
            sizes = translated | {KNOWN[name].last_key: torch.empty(1)}
            wanted = KNOWN[name].sized_for(sizes).state_dict()
    except KeyError as error:
        misfit = f"it lacks {next(iter(_renamed({error.args[0]: torch.empty(0)}, theirs)))}"
    else:
        blank = {key: torch.zeros(wanted[key].shape) for key in wanted if _is_ours(key, wanted)}
        translated = blank | translated
        _, misfit = differences(_renamed(wanted, theirs), _renamed(translated, theirs))
    if misfit:
        cause = f"is HyperKon in its authors' layout, but {misfit}"
        raise SwathError(path, cause, f"Give the whole file that their training saved. {_READ}")
    return translated


def _is_ours(key: str, wanted: State) -> bool:
    """Tell whether their files may lack `key`: the classifier, or a bias that some layers omit."""
    layer, _, kind = key.rpartition(".")
    if key.startswith("classifier."):
        return kind != "num_batches_tracked"
    is_norm = f"{layer}.running_mean" in wanted
    return kind == "bias" and key.startswith("backbone.") and not is_norm
