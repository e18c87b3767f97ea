"""The nodes that give a streaming graph its memory: kept rows, delay lines and edge masks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import onnx

from ..graph.network import Network, Node, Port
from ..graph.operators import END
from ..graph.probe import Values
from .borders import Border, border_rows
from .gates import enlarge

VALID = "valid"
Lag = tuple[int, Fraction]
"""The `delay` and `history` of a node's result."""


class NotStreamableError(Exception):
    """Says why a network cannot be streamed, and names the node at fault if there is one."""

    def __init__(self, node: Node | None, reason: str) -> None:
        super().__init__(f"{node} cannot be streamed: {reason}" if node else reason)


@dataclass(frozen=True)
class StreamedTensor:
    """A tensor that is computed a few rows at a time."""

    name: str
    dtype: np.dtype[Any]
    channels: int
    stride: Fraction
    """Input lines per row."""
    width: Fraction
    """Columns per input sample."""
    delay: int
    """In its own rows."""
    history: Fraction
    """How many input lines back a row can depend on."""


class StreamingGraph:
    """The stateful graph in the making, to which each rule adds its nodes."""

    def __init__(self, network: Network, values: Values, integer_state: bool) -> None:
        self.network, self._integer_state = network, integer_state
        self.values = values
        """Each tensor of the original graph, for one tile."""
        self.rows: dict[str, StreamedTensor] = {}
        """Those so far that depend on the image."""
        self._states: list[tuple[Port, str]] = []
        # (stride, rows back from the newest line to the first row, and to the last) -> name
        self._masks: dict[tuple[Fraction, int, int], str] = {}

    def source(self, node: Node) -> StreamedTensor:
        """Return a node's first input, which must be the only one that depends on the image."""
        if any(name in self.rows for name in node.inputs[1:]):
            raise NotStreamableError(node, "its parameters depend on the image")
        return self.rows[node.inputs[0]]

    def delayed(self, source: StreamedTensor, rows: int) -> str:
        """Return `source` as it was `rows` rows ago."""
        return self.window(source, rows, None, trim=rows)

    def window(self, source: StreamedTensor, kept: int, fill: float | None, trim: int = 0) -> str:
        """Return the `kept` previous rows and the new ones, less the last `trim`.

        Rows outside the flight line become `fill`, if it is given.
        """
        if not kept and not trim and fill is None:
            return source.name
        source, zero_point, restore = self._as_stored(source)
        rows, value = source.name, fill
        if fill is not None and source.dtype.kind != "f":
            value = zero_point if fill == 0 else np.iinfo(source.dtype).min
        elif fill == -math.inf:
            value = float(np.finfo(source.dtype).min)
        if value == 0:  # a state starts as zeros, so only the new rows need the mask
            rows = self._masked(rows, self.validity(source, 0), value, source.dtype)
        rows = self._with_state(source, rows, kept)
        if value:
            rows = self._masked(rows, self.validity(source, kept), value, source.dtype)
        return restore(self.slice(rows, 0, -trim) if trim else rows)

    def bordered(
        self, source: StreamedTensor, kept: int, border: Border, cut: tuple[int, int]
    ) -> str:
        """Return the `kept` previous rows and the new ones, less `cut` at each end, padded as
        `border` says: at the sides, and in place of rows outside the flight line."""
        source, _, restore = self._as_stored(source)
        network = self.network
        rows = self._with_state(source, source.name, kept)
        order = border_rows(self.validity(source, kept), border.mode, cut, network)
        sides = network.constant([0, 0, 0, border.left, 0, 0, 0, border.right], np.int64)
        rows = network.add("Gather", rows, order, axis=2)
        return restore(network.add("Pad", rows, sides, mode=border.mode))

    def validity(self, source: StreamedTensor, kept: int, trim: int = 0) -> str:
        """Return a float column for the rows of `window`: 1 inside the flight line, 0 outside."""
        key = source.stride, source.delay + kept, source.delay + trim
        if key not in self._masks:
            self._masks[key] = self.network.fresh("inside")
        return self._masks[key]

    def add_normalised(self, node: Node, attrs: dict[str, Any], *valid: str) -> None:
        """Add an averaging node over masked rows, divided by the share of them that was real."""
        total = self.network.add(node.op, *node.inputs, **node.attrs)
        share = self.network.add(node.op, *valid, **attrs)
        share = self.network.add("Max", share, self.network.constant(1e-6, np.float32))
        self.network.add("Div", total, share, output=node.output)

    def slice(
        self, rows: str, start: int, stop: int, step: int = 1, output: str | None = None
    ) -> str:
        bounds = (self.network.constant([n], np.int64) for n in (start, stop, 2, step))
        return self.network.add("Slice", rows, *bounds, output=output)

    def finish(self) -> Network:
        """Put the masks, all cut from one record of recent lines, ahead of the other nodes."""
        network = self.network
        body, network.nodes = network.nodes, []
        record = VALID
        kept = max((math.ceil(stride * first) for stride, first, _ in self._masks), default=0)
        if kept:
            state = self._new_state("float32", 1, kept, None)
            record = network.add("Concat", state, VALID, axis=2)
            self.slice(record, -kept, END, output=f"next_{state}")
        finest = math.lcm(*(stride.denominator for stride, _, _ in self._masks))
        if finest > 1:
            record = enlarge(record, [finest, 1], network)
        for (stride, first, last), name in self._masks.items():
            step = int(stride * finest)
            self.slice(record, kept * finest - first * step, -last * step or END, step, name)
        network.nodes += body
        network.inputs += [Port(VALID, "float32", (1, 1, "lines", 1))]
        network.inputs += [port for port, _ in self._states]
        network.outputs += [replace(port, name=name) for port, name in self._states]
        return network

    def _with_state(self, source: StreamedTensor, rows: str, kept: int) -> str:
        if kept:
            state = self._new_state(source.dtype.name, source.channels, kept, source.width)
            rows = self.network.add("Concat", state, rows, axis=2)
            self.slice(rows, -kept, END, output=f"next_{state}")
        return rows

    def _new_state(self, dtype: str, channels: int, rows: int, width: Fraction | None) -> str:
        # The name repeats the width's symbol, since some libraries do not keep symbols.
        ratio = f"_{width.numerator}_over_{width.denominator}" if width else ""
        name = f"state_{len(self._states)}{ratio}"
        shape = (1, channels, rows, f"samples{ratio}" if width else 1)
        self._states.append((Port(name, dtype, shape), f"next_{name}"))
        return name

    def _masked(self, rows: str, validity: str, value: float, dtype: np.dtype[Any]) -> str:
        inside = self.network.add("Cast", validity, to=onnx.TensorProto.BOOL)
        return self.network.add("Where", inside, rows, self.network.constant(value, dtype))

    def _as_stored(
        self, source: StreamedTensor
    ) -> tuple[StreamedTensor, int, Callable[[str], str]]:
        """Return the tensor whose rows stand for `source`, its zero point, and the way back."""
        network = self.network
        producers = self.network.producers()
        dequantise = producers.get(source.name)
        if dequantise is None or dequantise.op != "DequantizeLinear":
            return source, 0, lambda rows: rows
        chain = [dequantise]
        zero_point = np.zeros((), np.uint8)
        if len(dequantise.inputs) > 2:
            zero_point = network.constants[dequantise.inputs[2]]
        quantise = producers.get(dequantise.inputs[0])
        if not self._integer_state and quantise and quantise.op == "QuantizeLinear":
            chain.insert(0, quantise)
            stored = replace(source, name=quantise.inputs[0])
        elif self._integer_state and zero_point.size == 1 and zero_point.dtype == np.uint8:
            stored = replace(source, name=dequantise.inputs[0], dtype=zero_point.dtype)
        else:  # ONNX Runtime has no Where for int8
            return source, 0, lambda rows: rows

        def restore(rows: str) -> str:
            for node in chain:
                rows = network.add(node.op, rows, *node.inputs[1:], **node.attrs)
            return rows

        return stored, int(zero_point.flat[0]), restore
