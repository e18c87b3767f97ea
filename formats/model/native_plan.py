"""The native backend's form of an INT8 network: a list of layers in one .npz file.

Version 1 holds only the layers of a U-Net-m, and names no version. A plan is written in it
whenever it can be. A version 2 plan is listed under a family of its own, so that a release that
cannot read it passes it over and takes another backend.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import SwathError
from .detector import fields_of

FAMILIES = {1: "native", 2: "native-2"}
"""The manifest's name for each version."""
POOLED = 0
"""The stride of a tensor with one pixel for a tile, or in continuous mode for a gate's cell."""
MAX_INPUTS = 8
_FILE_KEYS = {"stride": "rate", "zero_point": "zero", "is_float": "real"}  # where they differ
_EXACT_SUMS = 2**25  # see cpp_ext/cpu/engine/layers/winograd.h


@dataclass(frozen=True)
class Tensor:
    channels: int
    stride: int
    """Input lines per row, and input samples per column."""
    zero_point: int = 0
    scale: float = 1.0
    is_float: bool = False
    """Held as float32, not as uint8."""
    extra: tuple[int, int] = (0, 0)
    """Rows and columns beyond those that the stride gives; negative after an unpadded window."""


@dataclass(frozen=True)
class Window:
    """The output's size says how far it goes beyond the bottom and the right."""

    size: tuple[int, int] = (1, 1)
    stride: int = 1
    dilation: tuple[int, int] = (1, 1)
    before: tuple[int, int] = (0, 0)
    """Padding above and to the left."""
    border: str = "zero"
    """`zero`, `edge`, `reflect`, or for a pool that leaves its padding out, `absent`."""


CENTRED_3X3 = Window((3, 3), before=(1, 1))


@dataclass(frozen=True, eq=False)
class Layer:
    """Layer i makes tensor i + 1; tensor 0 is the input, and the last holds the logits.

    | kind | arrays |
    |---|---|
    | `conv`, on uint8 | weight, bias, multiplier (to the output's stored values) |
    | `float_conv` | float_weight, float_bias |
    | `max_pool`, `average_pool`: over everything, if the output is the first `POOLED` | |
    | `resize`: linear, by a whole factor | |
    | `copy` | picks: for each phase of the shuffle and each channel, the input channel |
    | `formula` | steps: rows of (index in `OPERATIONS`, a, b); constants: [row, channel] |
    | `channel_max` | |
    | `gate`: squeeze and excitation | squeeze, squeeze_bias, slope, excite, excite_bias |
    """

    kind: str
    inputs: tuple[int, ...]
    """Convolutions and `copy` read them concatenated."""
    output: Tensor
    window: Window = field(default_factory=Window)
    shuffle: int = 1
    """Each pixel becomes this many on a side, and the channels are shared out among them."""
    limits: tuple[int, int] = (0, 255)
    """Of a uint8 output's stored values."""
    grid: str = "half_pixel"
    """Of `resize`; or `asymmetric` or `align_corners`."""
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)

    def largest_sums(self) -> NDArray[Any]:
        """Return the largest magnitude that uint8 input can give in each channel of a `conv`."""
        flat = self.arrays["weight"].reshape(len(self.arrays["weight"]), -1)
        total = flat.sum(1, np.int64)
        size = np.abs(flat).sum(1, np.int64)
        largest: NDArray[Any] = 255 * (size + np.abs(total)) // 2
        return largest

    def fits_winograd(self) -> bool:
        """Tell whether no input can overflow the sums of Winograd's form."""
        return bool(self.largest_sums().max() < _EXACT_SUMS)


OPERATIONS = "input constant add subtract multiply divide max min sigmoid exp erf sqrt log".split()  # noqa: SIM905
"""A formula's `a` and `b` are earlier steps, but `a` of the first two is an input or a row."""


@dataclass(frozen=True)
class NativePlan:
    input: Tensor
    layers: tuple[Layer, ...]
    maps: tuple[int, ...] = ()
    """The tensors that a detector's trunk gives, in place of logits."""

    @property
    def tensors(self) -> list[Tensor]:
        return [self.input, *(layer.output for layer in self.layers)]

    @property
    def deepest_stride(self) -> int:
        return max(tensor.stride for tensor in self.tensors)


_VERSION_1_KINDS = {
    "conv3": ("conv", CENTRED_3X3),
    "conv1": ("conv", Window()),
    "head": ("conv", Window()),
    "pool": ("max_pool", Window((2, 2), 2, border="absent")),
    "gate": ("gate", Window()),
}


def save_plan(plan: NativePlan, path: Path) -> str:
    """Write a plan, and return the family under which the manifest must list it."""
    first = _as_version_1(plan)
    fields = first or {
        "version": 2,
        "input": _stored(plan.input),
        "layers": [
            asdict(replace(layer, arrays={})) | {"output": _stored(layer.output)}
            for layer in plan.layers
        ],
    }
    fields |= {"maps": plan.maps} if plan.maps else {}
    arrays: dict[str, Any] = {}
    for index, layer in enumerate(plan.layers):
        arrays |= {f"{index}.{name}": value for name, value in layer.arrays.items()}
        fields["layers"][index]["arrays"] = list(layer.arrays)
    np.savez(path, plan=json.dumps(fields), **arrays)
    return FAMILIES[1 if first else 2]


def load_plan(path: Path) -> NativePlan:
    with np.load(path, allow_pickle=False) as file:
        plan = json.loads(str(file["plan"]))
        layers = []
        if (version := plan.get("version", 1)) not in FAMILIES:
            raise SwathError(path, f"is a native plan of version {version}", "Upgrade Swath.")
        for index, each in enumerate(plan["layers"]):
            arrays = {name: file[f"{index}.{name}"] for name in each.pop("arrays")}
            layer = _from_version_1(each) if version == 1 else _layer(each)
            layers.append(replace(layer, arrays=arrays))
        return NativePlan(_tensor(plan["input"]), tuple(layers), tuple(plan.get("maps", ())))


def _stored(tensor: Tensor) -> dict[str, Any]:
    return {_FILE_KEYS.get(name, name): value for name, value in asdict(tensor).items()}


def _tensor(fields: dict[str, Any]) -> Tensor:
    names = {key: name for name, key in _FILE_KEYS.items()}
    return Tensor(**{names.get(key, key): value for key, value in fields_of(fields).items()})


def _layer(fields: dict[str, Any]) -> Layer:
    output = _tensor(fields["output"])
    window = Window(**fields_of(fields["window"]))
    return replace(Layer(**fields_of(fields)), output=output, window=window)


def _from_version_1(fields: dict[str, Any]) -> Layer:
    kind, window = _VERSION_1_KINDS[fields["kind"]]
    output = replace(_tensor(fields["output"]), is_float=fields["kind"] == "head")
    limits = output.zero_point if fields["relu"] else 0, 255
    return Layer(kind, tuple(fields["inputs"]), output, window, fields["shuffle"], limits)


def _as_version_1(plan: NativePlan) -> dict[str, Any] | None:
    """Return a plan in version 1, or None unless that is exact and its readers can run it."""
    tensors = plan.tensors
    layers = []
    if plan.maps or [each.is_float for each in tensors] != [False] * len(plan.layers) + [True]:
        return None
    names = {known: name for name, known in _VERSION_1_KINDS.items() if name != "head"}
    for layer in plan.layers:
        name = names.get((layer.kind, layer.window))
        output = layer.output
        source = [tensors[index] for index in layer.inputs]
        if name in ("conv1", "conv3"):
            dense = layer.arrays["weight"].shape[1] == sum(each.channels for each in source)
            fits = dense and len(source) <= 4 and layer.fits_winograd()
            fits = fits and (layer.shuffle == 1 or (name == "conv1" and not output.is_float))
            fits = fits and layer.limits in ((0, 255), (output.zero_point, 255))
        else:
            same = name == "gate" or output == replace(source[0], stride=2 * source[0].stride)
            fits = same and layer.limits == (0, 255)
        if not (name and fits) or any(output.extra) or (output.is_float and name != "conv1"):
            return None
        kind = "head" if output.is_float else name
        fields: dict[str, Any] = {"kind": kind, "inputs": layer.inputs}
        fields |= {"output": _version_1_fields(output), "relu": layer.limits[0] > 0}
        layers.append(fields | {"shuffle": layer.shuffle})
    return {"input": _version_1_fields(plan.input), "layers": layers}


def _version_1_fields(tensor: Tensor) -> dict[str, Any]:
    return {name: _stored(tensor)[name] for name in ("channels", "rate", "zero", "scale")}
