"""Holds a continuous INT8 graph's state as int8, a quarter of the bytes to move on every strip."""

from collections.abc import Iterator
from dataclasses import replace

from ..graph.network import Network, Node

Grid = tuple[str, ...]
"""The names of a scale and a zero point."""


def with_int8_state(graph: Network) -> Network:
    """Store on its grid each state whose rows are only ever rounded to that one grid.

    Rounding twice is rounding once, so no result changes. TensorRT masks only float tensors and
    wants an int8 input dequantised at once; it moves the pairs together for itself.
    """
    users, result = graph.consumers(), graph.blank()
    grids: dict[str, Grid] = {}
    for port in graph.inputs:
        if port.name.startswith("state_") and port.dtype == "float32":
            found = set(_grids(port.name, f"next_{port.name}", graph, users))
            if len(found) == 1 and (grid := found.pop()):
                grids[port.name] = grid
    names = {state: result.add("DequantizeLinear", state, *grid) for state, grid in grids.items()}
    names |= {f"next_{state}": result.fresh("kept") for state in grids}
    body = graph.renamed(names)
    stored = {names[state]: grid for state, grid in grids.items()}
    makers = body.producers()
    for node in body.nodes:
        if node.op == "Concat" and node.inputs[0] in stored:
            kept, rows = node.inputs
            node = replace(node, inputs=(kept, _rounded(rows, stored[kept], makers, result)))
        result.nodes.append(node)
    for state, grid in grids.items():
        result.add("QuantizeLinear", names[f"next_{state}"], *grid, output=f"next_{state}")
    for ports in result.inputs, result.outputs:
        ports[:] = [replace(port, dtype="int8") if port.name in names else port for port in ports]
    return result.pruned()


def _rounded(rows: str, grid: Grid, makers: dict[str, Node], result: Network) -> str:
    """Round new rows where they are made, ahead of their mask, so that they travel as int8."""
    maker = makers.get(rows)
    if maker and maker.op == "Where":
        inside, values, fill = maker.inputs
        return result.add("Where", inside, _rounded(values, grid, makers, result), fill)
    return result.add("DequantizeLinear", result.add("QuantizeLinear", rows, *grid), *grid)


def _grids(
    name: str, own_output: str, graph: Network, users: dict[str, list[Node]]
) -> Iterator[Grid | None]:
    """Yield where a tensor's values end up: a grid, or None where they are needed exact."""
    if name != own_output and any(port.name == name for port in graph.outputs):
        yield None
    for node in users[name]:
        if node.op == "QuantizeLinear":
            yield node.inputs[1:]
        elif node.op in ("Concat", "Gather", "Pad", "Slice", "Where"):
            yield from _grids(node.output, own_output, graph, users)
        else:
            yield None
