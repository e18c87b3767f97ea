"""The order of a port's axes, as letters: n the batch, c bands or classes, h and w, 1 a spare."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..network import TO_NCHW, Network, Node, Port, image_port
from ..operators import ELEMENTWISE
from ..probe import Size
from .conventions import UnsupportedError

_NCHW = "nchw"


@dataclass(frozen=True)
class InputLayout:
    port: Port
    """As the file has it."""
    layout: str

    def size(self, letter: str) -> int | None:
        """Return the size of an axis, or None where the file leaves it free."""
        size = self.port.shape[self.layout.index(letter)] if letter in self.layout else 1
        return size if isinstance(size, int) and size > 0 else None

    def arranged(self, batch: NDArray[Any]) -> NDArray[Any]:
        """Arrange an NCHW batch as the file takes it."""
        layout = _with_batch(self.layout)
        letters = layout.replace("1", "")
        batch = batch if "h" in letters else batch[:, :, 0, 0]
        spare = tuple(k for k, letter in enumerate(layout) if letter == "1")
        moved = np.expand_dims(batch.transpose([_NCHW.index(each) for each in letters]), spare)
        return np.ascontiguousarray(moved if "n" in self.layout else moved[0], self.port.dtype)


def _with_batch(layout: str) -> str:
    return layout if "n" in layout else f"n{layout}"


def input_of(network: Network, layout: str | None) -> InputLayout:
    port = network.inputs[0]
    if len(network.inputs) > 1:
        names = ", ".join(repr(each.name) for each in network.inputs)
        fix = (
            "Export it with the bands as its only input. If the others are a normalisation's "
            "constants, leave that layer out and give --mean-std."
        )
        raise UnsupportedError(f"has {len(network.inputs)} inputs ({names})", fix)
    takes = f"takes {port.dtype} of shape {list(port.shape)}"
    readers = {node.op for node in network.consumers()[port.name]}
    if "float" not in port.dtype and not (
        np.dtype(port.dtype).kind in "iu" and readers == {"Cast"}
    ):
        raise UnsupportedError(takes, "Export the float network, with a float input.")
    found = InputLayout(port, layout or _likely_layout(port.shape, _first_readers(network)))
    spare = (n for n, letter in zip(port.shape, found.layout, strict=False) if letter == "1")
    fits = len(found.layout) == len(port.shape) and all(n == 1 or isinstance(n, str) for n in spare)
    if not fits or "c" not in found.layout:
        fix = "Name its axes with --input-layout, like nhwc, or chw if it has no batch axis."
        raise UnsupportedError(takes + (f", which is not {layout}" if layout else ""), fix)
    return found


def _first_readers(network: Network) -> set[str]:
    """Name the operators that read the input, past any that only scale or pad it."""
    scaled, readers = {network.inputs[0].name}, set()
    for node in (each for each in network.nodes if scaled.intersection(each.inputs)):
        if node.op in ELEMENTWISE or node.op == "Pad":
            scaled.add(node.output)
        else:
            readers.add(node.op)
    return readers


def _likely_layout(shape: tuple[int | str, ...], readers: set[str]) -> str:
    long = [axis for axis, size in enumerate(shape) if axis and size != 1]
    axes = list(range(1, 4)) if len(shape) == 4 and len(long) > 1 else long
    letters = "c"
    if len(axes) == 3:
        first, middle, last = (shape[axis] for axis in axes)
        if isinstance(first, str) and isinstance(last, str):
            bands_last = "Transpose" in readers
        elif isinstance(first, str) or isinstance(last, str):
            bands_last = isinstance(first, str)
        elif (first == middle) != (middle == last) and "Conv" not in readers:
            bands_last = first == middle
        else:
            bands_last = "Transpose" in readers or (len(shape) == 5 and first == middle != last)
        letters = "hwc" if bands_last else "chw"
    named = dict(zip(axes, letters, strict=False))
    return "n" + "".join(named.get(axis, "1") for axis in range(1, len(shape)))


def taking_nchw(network: Network, found: InputLayout) -> Network:
    """Return the same network with a float32 NCHW input, of any size."""
    result = network.blank()
    own = found.port.name
    name = own
    if found.layout != _NCHW:
        name = moved = result.fresh("image")
        layout = _with_batch(found.layout)
        letters = layout.replace("1", "")
        if "h" not in letters:
            moved = result.add("Squeeze", moved, result.constant([2, 3], np.int64))
        elif letters != _NCHW:
            moved = result.add("Transpose", moved, perm=[_NCHW.index(each) for each in letters])
        if spare := [axis for axis, letter in enumerate(layout) if letter == "1"]:
            moved = result.add("Unsqueeze", moved, result.constant(spare, np.int64))
        if layout != found.layout:
            moved = result.add("Squeeze", moved, result.constant([0], np.int64))
        result.add("Identity", moved, output=own)
    result.nodes += network.nodes
    result.inputs = [image_port(name, found.size("c") or 0)]
    return result


def likely_output_layout(
    network: Network,
    shape: tuple[int, ...],
    found: InputLayout,
    class_axis: int | None,
    size: Size = (1, 1),
) -> str:
    """Guess the layout of the first output, which has `shape` for an input shaped as `size`."""
    axes = [axis for axis in range(1, len(shape)) if shape[axis] > 1 or axis == class_axis]
    letters = "hw"
    if len(axes) == 3:
        first, middle, last = (shape[axis] for axis in axes)
        leads, ends = first * size[1] == middle * size[0], middle * size[1] == last * size[0]
        if class_axis is not None:
            classes_last = class_axis == axes[2]
        elif leads != ends:
            classes_last = leads
        else:
            classes_last = _ends_bands_last(network, found)
        letters = "hwc" if classes_last else "chw"
    named = dict(zip(axes, letters, strict=False))
    return "n" + "".join(named.get(axis, "1") for axis in range(1, len(shape)))


def _ends_bands_last(network: Network, found: InputLayout) -> bool:
    """Guess whether the classes come last in an output whose three sizes are all the same."""
    producers = network.producers()
    node: Node | None = producers.get(network.outputs[0].name)
    while node and node.op in {*ELEMENTWISE, "Resize", "Softmax", "LogSoftmax"}:
        node = next((producers[name] for name in node.inputs if name in producers), None)
    if node and node.op == "Transpose":
        return list(node.attrs.get("perm", ())) != TO_NCHW
    if node and (node.op.startswith("Conv") or node.op.endswith("Pool")):
        return False
    return found.layout.replace("1", "").endswith("c")


def giving_nchw(network: Network, layout: str) -> Network:
    """Return the same network with an NCHW output in place of one in `layout`."""
    result = network.extended()
    port = network.outputs[0]
    layout = layout if "c" in layout else layout.replace("1", "c", 1)
    name = port.name
    letters = layout.replace("1", "")
    if spare := [axis for axis, letter in enumerate(layout) if letter == "1"]:
        name = result.add("Squeeze", name, result.constant(spare, np.int64))
    if "c" not in letters:
        name = result.add("Unsqueeze", name, result.constant([1], np.int64))
    elif letters != _NCHW:
        name = result.add("Transpose", name, perm=[letters.index(each) for each in _NCHW])
    result.outputs = [replace(port, name=name)]
    return result
