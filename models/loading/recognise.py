"""From a file's tensors to a network: which ones, which architecture, and whether they fit."""

import logging
import re
from collections.abc import Collection
from pathlib import Path

import torch
from torch import Tensor, nn

from ...formats.errors import SwathError
from ..segmentation.architectures import KNOWN, architecture
from .narrowing import Removed, rebuilt, widened

log = logging.getLogger(__name__)

State = dict[str, Tensor]
# Where a file holds several networks (a moving average, a teacher), the one that was trained.
_USUAL_WRAPPERS = ("state_dict", "model_state_dict", "model", "model_state", "net", "network")
# What is saved beside a network and takes no part in its answer. Any other extra weight might.
_OF_TRAINING = re.compile(
    r"(\w*_)?(n_averaged|criterions?|loss(es)?(_?fn|_?func(tion)?|_\w+)?|metrics?|class_weights?"
    r"|pos_weight|total_ops|total_params|num_updates|global_step|step|epoch)(\.|$)"
    r"|.*\.total_(ops|params)$"
)
_UNKNOWN = (
    "swath models lists what Swath imports. "
    "For another network, export it to ONNX and give swath export that file."
)


def _few(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def unwrap(path: Path, tensors: State, marks: Collection[str]) -> State:
    """Return the network that has one of `marks` among its keys, without its wrapping prefix."""
    found = sorted(
        name.removesuffix(mark)
        for name in tensors
        for mark in marks
        if f".{name}".endswith(f".{mark}")
    )
    if not tensors:
        fix = "Save the network with torch.save(network.state_dict(), path)."
        raise SwathError(path, "holds no weights", fix)
    if not found:
        cause = f"holds a network Swath does not know (its keys are {_few(list(tensors))})"
        raise SwathError(path, cause, _UNKNOWN)
    if len(found) > 1:
        names = _few([prefix.rstrip(".") or "the top level" for prefix in found])
        found = [p for p in found if all(part in _USUAL_WRAPPERS for part in p.split(".")[:-1])]
        if len(found) != 1:
            fix = "Save the state dict of the one you want in a file of its own."
            raise SwathError(path, f"holds several networks ({names})", fix)
        log.warning("%s holds several networks (%s); using %s", path, names, found[0].rstrip("."))
    state = {
        name.removeprefix(found[0]): tensor
        for name, tensor in tensors.items()
        if name.startswith(found[0]) and not name.endswith("num_batches_tracked")
    }
    if skipped := [name for name in state if _OF_TRAINING.match(name)]:
        log.info("%s: skipping %s, which only training uses", path, _few(skipped))
    return {name: tensor for name, tensor in state.items() if name not in skipped}


def _misfits(name: str, state: State) -> tuple[int, str]:
    """Count the weights that keep `state` from being this architecture, and summarise them."""
    try:
        with torch.device("meta"):
            wanted = KNOWN[name].sized_for(state).state_dict()
    except KeyError as error:
        return len(state) + 1, f"it lacks {error.args[0]}"
    return differences(wanted, state)


def differences(wanted: State, state: State) -> tuple[int, str]:
    wanted = {key: t for key, t in wanted.items() if not key.endswith("num_batches_tracked")}
    missing = [key for key in wanted if key not in state]
    extra = [key for key in state if key not in wanted]
    wrong = [key for key in wanted if key in state and state[key].shape != wanted[key].shape]
    gist = [f"it lacks {_few(missing)}"] if missing else []
    if extra:
        gist.append(f"it also has {_few(extra)}")
    if wrong:
        has, needs = list(state[wrong[0]].shape), list(wanted[wrong[0]].shape)
        gist.append(f"{wrong[0]} has the shape {has} where the other layers need {needs}")
    return len(missing) + len(extra) + len(wrong), "; ".join(gist)


def check_values(path: Path, state: State) -> None:
    for key, tensor in state.items():
        if not tensor.is_floating_point():
            fix = "Give the floating-point checkpoint; swath export does the quantising."
            raise SwathError(path, f"stores {key} as {tensor.dtype}", fix)
        if not tensor.float().isfinite().all():
            fix = "Training diverged or half precision overflowed: use an earlier or FP32 file."
            raise SwathError(path, f"holds NaN or infinity in {key}", fix)
        if key.endswith("running_var") and (tensor < 0).any():
            raise SwathError(path, f"is damaged: {key} is negative", "Copy or save it again.")


def recognise(
    path: Path, tensors: State, arch: str | None, removed: Removed
) -> tuple[str, nn.Module]:
    """Return the architecture's name and the loaded network, in float32 and eval mode."""
    if arch is not None:
        architecture(arch)
    state = unwrap(path, tensors, {known.mark for known in KNOWN.values()})
    likely = [name for name, known in KNOWN.items() if known.mark in state or name == arch]
    misfits = {name: _misfits(name, widened(state, removed)) for name in likely}
    nearest = min(misfits, key=lambda name: misfits[name][0])
    if misfits[nearest][0]:
        name = arch or nearest
        cause = f"does not fit {name}" + ("" if arch else ", the nearest architecture")
        raise SwathError(path, f"{cause}: {misfits[name][1]}", _UNKNOWN)
    if arch not in (None, nearest):
        fix = f"Leave out --arch, or give --arch {nearest}."
        raise SwathError(path, f"holds {nearest}, not {arch}", fix)
    check_values(path, state)
    with torch.random.fork_rng(devices=[]):  # Loading leaves the caller's random stream alone.
        network = rebuilt(KNOWN[nearest].sized_for, state, removed)
    network.load_state_dict(state, strict=False)  # Only the batch counters are left out.
    return nearest, network.float().eval()
