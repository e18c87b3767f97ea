"""A TorchScript file or a `torch.export` archive, by its own forward."""

import contextlib
import logging
import zipfile
from pathlib import Path
from typing import Any

import torch

from ...formats.errors import SwathError, first_line
from ...models.loading import exported_program, torchscript
from ...models.loading.checkpoint import load_checkpoint
from ...models.loading.operators import Forward, UnreadableError
from ..graph.from_torch import IMAGE_AXES, from_torch
from ..graph.network import Network
from ..graph.probe import LOGIT_TOLERANCE, logits

log = logging.getLogger(__name__)

_OLDER_ARCHIVE = "serialized_exported_program.json"
_TO_ONNX = """If you trust the file, make ONNX from it with these two lines, and export that:
    network = {load}
    torch.onnx.export(network, (torch.rand({shape}),), "network.onnx"{more})"""


def stored_forward(path: Path, tile: int) -> Network | None:
    """Return the graph of the file's own forward, or None to have it read as plain weights.

    That is so if it has no forward, or if its forward is that of a network that Swath knows. One
    that cannot be read is a SwathError, or only a warning where the weights are of a known network.
    """
    is_script = torchscript.MARK in _members(path)
    return _read(path, is_script, tile) if is_script or is_exported_program(path) else None


def is_exported_program(path: Path) -> bool:
    return bool(_members(path) & {exported_program.MARK, _OLDER_ARCHIVE})


def _members(path: Path) -> set[str]:
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {name.split("/", 1)[-1] for name in archive.namelist()}
    return set()


def _read(path: Path, is_script: bool, tile: int) -> Network | None:
    known, shape = None, None
    with contextlib.suppress(SwathError):
        known = load_checkpoint(path)
        shape = 1, known.bands, tile, tile
    try:
        read = torchscript.read_torchscript if is_script else exported_program.read_exported_program
        forward = read(path)
        if not (size := forward.shape or shape):
            raise UnreadableError("it does not record the size of its input")
        example = torch.rand(size, generator=torch.Generator().manual_seed(0))
        expected = _first_output(forward, example)
        with contextlib.suppress(RuntimeError), torch.no_grad():
            if known and _same(known.network(example), expected):
                log.info("%s: its forward is that of %s", path, known.arch)
                return None
        known = None  # whose answer is now known to be wrong
        network = _graph(forward, example, expected)
        log.info("%s: using its own forward, which the graph matches on noise", path)
        return network
    except Exception as error:  # A file's operators can raise nearly anything.
        why = first_line(error).partition("\x1b")[0].strip()  # PyTorch colours its advice
        cause = f"its forward cannot be read without running its code ({why})"
        load = "jit.load({!r}).eval()" if is_script else "export.load({!r}).module()"
        fix = _TO_ONNX.format(
            load=f"torch.{load.format(str(path))}",
            shape=", ".join(map(str, shape or (1, "BANDS", tile, tile))),
            more=", dynamo=False" * is_script,
        )
        if known is None:
            raise SwathError(path, cause, fix) from error
        message = (
            "%s: %s, so it is NOT used. The weights go into Swath's own %s, which may differ. %s"
        )
        log.warning(message, path, cause, known.arch, fix)
        return None


def _first_output(forward: Forward, image: torch.Tensor) -> torch.Tensor:
    with torch.no_grad():
        result = forward.call(image.clone())
    while not isinstance(result, torch.Tensor):
        result = result[0]
    return result


def _same(ours: Any, theirs: torch.Tensor) -> bool:
    ours = torch.as_tensor(ours).float()
    theirs = theirs.float()
    span = float(theirs.max() - theirs.min())
    return ours.shape == theirs.shape and bool(
        (ours - theirs).abs().max() <= LOGIT_TOLERANCE * span
    )


def _graph(forward: Forward, example: torch.Tensor, expected: torch.Tensor) -> Network:
    """Capture the forward for any size if a trial allows that, else for the size of `example`."""
    module = torch.nn.Module()
    module.forward = lambda image: _first_output(forward, image)
    if example.dim() == 4:
        with contextlib.suppress(Exception):
            network = from_torch(module, {"input": example}, ["output"], IMAGE_AXES)
            other = torch.rand(
                len(example) + 1, example.shape[1], *(2 * n for n in example.shape[2:])
            )
            if _same(logits(network, other.numpy()), _first_output(forward, other)):
                return network
    network = from_torch(module, {"input": example}, ["output"], {})
    if not _same(logits(network, example.numpy()), expected):
        raise UnreadableError("its graph gives other numbers; was it saved before eval()?")
    return network
