"""The streaming compiler: a fully convolutional graph in, a stateful one out.

Every tensor is a stream of rows with a `stride` (input lines per row) and a `delay`: the call that
takes input lines `[t, t + n)` computes the tensor's rows `[t / stride - delay, (t + n) / stride -
delay)`. An operator with a window keeps the last rows of its input as state and runs without
vertical padding; where branches meet, the earlier one waits in a delay line. So each row is
computed once. Rows outside the flight line are masked to the value that padding would have had,
which makes the start and the end exact.

What each operator does about this is its entry in `rules.RULES`.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

from ..graph.network import Network
from ..graph.probe import all_tensors
from .borders import absorb_pads, sink_pads
from .rules import RULES
from .state import NotStreamableError, StreamedTensor, StreamingGraph


@dataclass(frozen=True)
class Streamed:
    network: Network
    """The original input and outputs come first; then `valid` and the states."""
    delay: int
    multiple: int
    history: int


def compile_streaming(
    network: Network, tile: int, integer_state: bool = True, maps: bool = False
) -> Streamed:
    """Compile a simplified network that runs at size `tile`.

    With `integer_state`, the rows kept for a quantised layer are its 8-bit input. Without, they
    are kept in float ahead of the QuantizeLinear, which leaves every Q/DQ pair adjacent.
    With `maps`, there may be any number of outputs, of any stride. They share one delay.
    Raises NotStreamableError, which names the first node that has no rule or that its rule refuses.
    """
    network = sink_pads(network)
    graph = StreamingGraph(network.blank(), all_tensors(network, tile, tile), integer_state)

    def record(name: str, delay: int, history: Fraction) -> None:
        value = graph.values[name]
        stride, width = Fraction(tile, value.shape[2]), Fraction(value.shape[3], tile)
        graph.rows[name] = StreamedTensor(
            name, value.dtype, value.shape[1], stride, width, delay, history
        )

    record(network.inputs[0].name, 0, Fraction(0))
    for node in absorb_pads(network).nodes:
        if not any(name in graph.rows for name in node.inputs):
            graph.network.nodes.append(node)
            continue
        if any(graph.values[name].ndim != 4 for name in node.outputs if name):
            raise NotStreamableError(node, "its result is not an image")
        if node.op not in RULES:
            raise NotStreamableError(node, "it does not work on a few rows at a time")
        lag = RULES[node.op](node, graph)
        for name in filter(None, node.outputs):
            record(name, *lag)
    results = [graph.rows[port.name] for port in network.outputs[: None if maps else 1]]
    for rows in results:
        if rows.stride != 1 and not (
            maps and rows.stride.denominator == 1 == rows.stride * rows.width
        ):
            raise NotStreamableError(network.producers()[rows.name], "it lacks one row per line")
    steps = (
        math.lcm(rows.stride.numerator, rows.width.denominator) for rows in graph.rows.values()
    )
    multiple = math.lcm(*steps)
    delay = max(int(rows.delay * rows.stride) for rows in results)
    delay += -delay % multiple if maps else 0
    for index, rows in enumerate(results):
        late = graph.delayed(rows, delay // rows.stride - rows.delay)
        graph.network.outputs[index] = replace(graph.network.outputs[index], name=late)
    history = math.ceil(max(rows.history for rows in results))
    return Streamed(graph.finish().pruned(), delay, multiple, history)
