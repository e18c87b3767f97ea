"""Fits a plan to one way of running it: how far each tensor trails the input, and so how many of
its rows to keep."""

from dataclasses import dataclass, replace

import numpy as np

from ...formats.model.folder import GateWindow
from ...formats.model.native_plan import CENTRED_3X3, POOLED, Layer, NativePlan, Tensor, Window


@dataclass
class Ring:
    tensor: Tensor
    delay: int
    """In its own rows."""
    oldest: int
    """How far the oldest row that is still read trails the input."""


class Schedule:
    """Layer i of `layers` makes ring i. The first loads the input, and the last gives the result.

    With `delay`, the image arrives in strips, and the result trails it by that many lines.
    Raises ValueError if the network cannot run so.
    """

    def __init__(self, plan: NativePlan, gates: GateWindow, delay: int | None) -> None:
        self._gates = gates
        self._streaming = delay is not None
        self.layers = [Layer("load", (), plan.input)]
        self.rings = [Ring(plan.input, 0, 0)]
        places = [0]
        tensors = plan.tensors
        self.origins = [0]
        """For each of `layers`, the index of the plan's layer whose work it does. Loading the
        input counts with the first, and giving the result with the last."""
        for index, layer in enumerate(plan.layers, 1):
            if _left_to_its_readers(plan, index):
                places.append(places[layer.inputs[0]])
                continue
            pools_all = layer.output.stride == POOLED != tensors[layer.inputs[0]].stride
            output = replace(layer.output, stride=layer.output.stride or gates.cell)
            layer = replace(layer, inputs=tuple(places[i] for i in layer.inputs), output=output)
            places.append(self._pool_all(layer) if pools_all else self._add(layer))
            self.origins += [index - 1] * (len(self.layers) - len(self.origins))
        self.maps = [places[index] for index in plan.maps]
        """The rings that the caller reads, if the plan gives maps and not a result."""
        if self.maps:
            self._keep_maps(delay)
            return
        last = self.layers[-1]
        if not (last.kind == "conv" and last.output.is_float and self._is_plain(last)):
            self._add(Layer("output", (places[-1],), replace(last.output, is_float=True)))
            self.origins.append(len(plan.layers) - 1)
        if delay is not None:
            self._delay_result(delay)

    def check(self, lines: int, samples: int) -> None:
        """Raise ValueError unless a strip or tile can have this size."""
        for tensor in (ring.tensor for ring in self.rings):
            if lines % tensor.stride or samples % tensor.stride:
                raise ValueError(f"the network's strides do not divide {lines} x {samples}")
            rows, columns = (n // tensor.stride for n in (lines, samples))
            if columns + tensor.extra[1] < 1 or not (self._streaming or rows + tensor.extra[0] > 0):
                raise ValueError(f"the network's windows do not fit {lines} x {samples}")

    def groups(self, layer: Layer) -> int:
        weight = layer.arrays.get("weight", layer.arrays.get("float_weight"))
        channels = sum(self.rings[index].tensor.channels for index in layer.inputs)
        return 1 if weight is None else int(channels // weight.shape[1])

    def _is_plain(self, conv: Layer) -> bool:
        return conv.shuffle == 1 and self.groups(conv) == 1

    def _keep_maps(self, delay: int | None) -> None:
        for ring in (self.rings[index] for index in self.maps):
            stride = ring.tensor.stride
            if delay is None or delay % stride or delay < ring.delay * stride:
                raise ValueError(f"the network cannot give its maps with a delay of {delay}")
            ring.oldest = max(ring.oldest, delay // stride)

    def _delay_result(self, delay: int) -> None:
        layer = self.layers[-1]
        late = delay - self.rings[-1].delay
        if late < 0:
            raise ValueError(f"the network needs a delay of {self.rings[-1].delay}, not {delay}")
        self.rings[-1].delay = delay
        self._keep_window(layer, delay)

    def _pool_all(self, layer: Layer) -> int:
        """Pool over each cell, then over the cells around it, as export/streaming/gates.py does."""
        side = self._cell(layer.inputs[0])
        reach = self._gates.reach
        cells = replace(layer, window=Window((side, side), side, border="absent"))
        if not reach:
            return self._add(cells)
        floats = Tensor(layer.output.channels, layer.output.stride, is_float=True)
        inputs = (self._add(replace(cells, output=floats, limits=(0, 255))),)
        around = Window((2 * reach + 1, 2 * reach + 1), before=(reach, reach), border="absent")
        return self._add(replace(layer, inputs=inputs, window=around))

    def _cell(self, index: int) -> int:
        """Return the side of a gate's cell, in a ring's own pixels."""
        side, rest = divmod(self._gates.cell, self.rings[index].tensor.stride)
        if rest:
            raise ValueError(f"the network's strides do not divide {self._gates.cell}")
        return side

    def _add(self, layer: Layer) -> int:
        sources = [self.rings[index] for index in layer.inputs]
        window = layer.window
        ready = max(source.delay for source in sources)
        if layer.kind == "gate":
            side = self._cell(layer.inputs[0])
            reach = self._gates.reach
            sums = Tensor(layer.output.channels, self._gates.cell, is_float=True)
            cells = self._add(Layer("cell_sum", layer.inputs, sums, Window((side, side), side)))
            delay = (self.rings[cells].delay + reach) * side
            self._keep(layer.inputs, delay)
            self._keep((cells,), self.rings[cells].delay + 2 * reach)
            layer = replace(layer, inputs=(*layer.inputs, cells))
        elif layer.kind == "formula":
            ratios = [source.tensor.stride // layer.output.stride for source in sources]
            delay = max(source.delay * ratio for source, ratio in zip(sources, ratios, strict=True))
            for index, ratio in zip(layer.inputs, ratios, strict=True):
                self._keep((index,), -(-delay // ratio))
        elif layer.kind == "resize":
            delay = (ready + 1) * (sources[0].tensor.stride // layer.output.stride)
            self._keep(layer.inputs, ready + 2)
            if self._streaming and layer.grid == "align_corners":  # a flight line has no corners
                layer = replace(layer, grid="half_pixel")
        else:
            ready = max(self.rings[i].delay * self._repeats(layer, i) for i in layer.inputs)
            rows = max(0, (ready + _ahead(window)) // window.stride)
            self._keep_window(layer, rows)
            delay = rows * layer.shuffle
        delay = delay if self._streaming else 0
        self.layers.append(layer)
        self.rings.append(Ring(layer.output, delay, delay))
        return len(self.rings) - 1

    def _repeats(self, layer: Layer, index: int) -> int:
        """Return how many times a layer's window takes each row of this ring."""
        stride = layer.output.stride * layer.shuffle // layer.window.stride
        return self.rings[index].tensor.stride // stride

    def _keep_window(self, layer: Layer, delay: int) -> None:
        oldest = delay * layer.window.stride + self._behind(layer)
        for index in layer.inputs:
            self._keep((index,), -(-oldest // self._repeats(layer, index)))

    def _behind(self, layer: Layer) -> int:
        """Return how far before row `y * stride` the input is read. A border repeats rows."""
        window, source = layer.window, self.rings[layer.inputs[0]].tensor
        if window.border not in ("edge", "reflect"):
            return window.before[0]
        grown = max(0, layer.output.extra[0] * window.stride - source.extra[0])
        return window.before[0] + 2 * (window.size[0] * window.dilation[0] + grown)

    def _keep(self, indices: tuple[int, ...], oldest: int) -> None:
        for ring in (self.rings[index] for index in indices if self._streaming):
            ring.oldest = max(ring.oldest, oldest)


def _left_to_its_readers(plan: NativePlan, index: int) -> bool:
    """Tell whether a tensor only doubles another's pixels, which its readers can do themselves."""
    layer = plan.layers[index - 1]
    if (layer.kind, layer.shuffle, len(layer.inputs)) != ("copy", 2, 1) or index in plan.maps:
        return False
    tensors = plan.tensors
    readers = [each for each in plan.layers if index in each.inputs]
    same = np.tile(np.arange(tensors[layer.inputs[0]].channels), (4, 1))
    return (
        bool(readers)
        and np.array_equal(layer.arrays["picks"], same)
        and not any(layer.output.extra)
        and all(
            (each.kind, each.window, each.shuffle) == ("conv", CENTRED_3X3, 1)
            and each.arrays["weight"].shape[1] == sum(tensors[i].channels for i in each.inputs)
            and not any(each.output.extra)
            for each in readers
        )
    )


def _ahead(window: Window) -> int:
    """Return how far past row `y * stride` the input must have come for the result's row y."""
    above = window.before[0]
    below = (window.size[0] - 1) * window.dilation[0] - above
    return max(below, {"reflect": above, "edge": 0}.get(window.border, below))
