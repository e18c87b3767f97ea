"""A MODEL folder in the making."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ...formats.errors import first_line
from ...formats.model.folder import Continuous, GateWindow, Graph, Model
from ..graph.network import Network
from ..graph.ports import flight_graph
from ..streaming.compiler import compile_streaming
from ..streaming.gates import centred_window, window_gates
from ..streaming.state import NotStreamableError
from ..streaming.trial import try_streamed


def why_not_streamed(error: Exception) -> str:
    refused = isinstance(error, NotStreamableError)
    return str(error) if refused else f"planning failed: {first_line(error)}"


class Build:
    """`model` always describes what has been written so far, so it can be run and measured."""

    def __init__(self, model: Model, network: Network) -> None:
        self.model, self.network = model, network

    def update(self, **fields: Any) -> None:
        self.model = replace(self.model, **fields)

    def note(self, **findings: Any) -> None:
        """Set fields of the MODEL's `ExportReport`."""
        self.update(parity=replace(self.model.report, **findings).to_json())

    def rule_out(self, backend: str, reason: str) -> None:
        """`reason` follows "which"."""
        self.note(unfit_backends=self.model.unfit_backends | {backend: reason})

    def plan_streaming(self, fitted: GateWindow | None = None) -> None:
        """Record the geometry of continuous mode, or why the network has none.

        `fitted` is the window that its gates were fitted to, if that is not the tile.
        """
        tile = self.model.tile
        with self._at_the_cost_of_streaming():
            window = fitted or centred_window(self.network, tile)
            windowed = window_gates(self.network, window, tile) if window else self.network
            streamed = compile_streaming(windowed, tile)
            try_streamed(streamed, windowed, tile)
            geometry = Continuous(streamed.delay, streamed.multiple, streamed.history, window)
            self.update(continuous=geometry)

    @contextmanager
    def _at_the_cost_of_streaming(self) -> Iterator[None]:
        """Whatever goes wrong in here leaves a MODEL that runs in tiles, and says why."""
        try:
            yield
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base
            self.drop_streaming(why_not_streamed(error))

    def drop_streaming(self, reason: str) -> None:
        self._delete([graph for graph in self.model.graphs if graph.mode == "continuous"])
        self.update(continuous=None, default_mode="tiles")
        self.note(continuous=None, not_streamable=reason)

    def windowed(self, network: Network) -> Network:
        """The network whose whole-image result continuous mode gives."""
        window = self.model.continuous and self.model.continuous.gate_window
        return window_gates(network, window, self.model.tile) if window else network

    def forms(self, network: Network, integer_state: bool = True) -> Iterator[tuple[str, Network]]:
        """A float or quantised form of the network as a flight graph, for each mode."""
        classes = len(self.model.classes)
        yield "tiles", flight_graph(network, classes)
        if self.model.continuous:
            with self._at_the_cost_of_streaming():
                streamed = compile_streaming(self.windowed(network), self.model.tile, integer_state)
        if self.model.continuous:
            yield "continuous", flight_graph(streamed.network, classes)

    def add(self, graph: Graph, network: Network | None = None) -> None:
        """List a graph, and write it if its network is given."""
        if network is not None:
            (self.model.folder / graph.file).write_bytes(network.to_bytes())
        self.update(graphs=(*self.model.graphs, graph))

    def remove(self, precision: str, family: str = "", stage: str | None = None) -> None:
        """Unlist and delete the graphs of a precision whose family begins with `family`."""
        graphs = (g for g in self.model.graphs if stage in (None, g.stage))
        self._delete(
            [g for g in graphs if g.precision == precision and g.family.startswith(family)]
        )

    def _delete(self, gone: list[Graph]) -> None:
        kept = tuple(graph for graph in self.model.graphs if graph not in gone)
        for file in {graph.file for graph in gone} - {graph.file for graph in kept}:
            (self.model.folder / file).unlink(missing_ok=True)
        self.update(graphs=kept)
