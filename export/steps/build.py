"""A MODEL folder in the making."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...formats.errors import first_line
from ...formats.model.folder import Continuous, GateWindow, Graph, Model
from ...formats.model.spectra import KnownSpectra
from ...formats.normalisation import Floats
from ..graph.network import Network
from ..graph.ports import flight_graph
from ..streaming.compiler import compile_streaming
from ..streaming.gates import centred_window, window_gates
from ..streaming.state import NotStreamableError
from ..streaming.trial import try_streamed


def why_not_streamed(error: Exception) -> str:
    refused = isinstance(error, NotStreamableError)
    return str(error) if refused else f"planning failed: {first_line(error)}"


@dataclass(eq=False)
class Build:
    """The state of an export. `model` lists what is written so far, so it can always be run."""

    model: Model
    network: Network
    spectra: KnownSpectra | None = None
    trained_for_light: bool = False

    def update(self, **fields: Any) -> None:
        self.model = replace(self.model, **fields)

    def note(self, **findings: Any) -> None:
        """Set fields of the MODEL's `ExportReport`."""
        self.update(parity=replace(self.model.report, **findings).to_json())

    def set_calibrated_range(self, windows: Sequence[Floats] | Floats) -> None:
        """Record each band's minimum and maximum in the calibration data."""
        low = np.min([window.min((0, 1)) for window in windows], 0)
        high = np.max([window.max((0, 1)) for window in windows], 0)
        self.update(calibrated_range=(tuple(low.tolist()), tuple(high.tolist())))

    def rule_out(self, backend: str, reason: str) -> None:
        """Record that `backend` must not run the MODEL. In messages, `reason` follows "which"."""
        self.note(unfit_backends=self.model.unfit_backends | {backend: reason})

    def plan_streaming(self, fitted: GateWindow | None = None) -> None:
        """Record the geometry of continuous mode, or why the network has none.

        `fitted` is the window that its gates were fitted to, if that is not the tile.
        """
        tile = self.model.tile
        with self._or_drop_streaming():
            window = fitted or centred_window(self.network, tile)
            windowed = window_gates(self.network, window, tile)
            streamed = compile_streaming(windowed, tile)
            try_streamed(streamed, windowed, tile)
            geometry = Continuous(streamed.delay, streamed.multiple, streamed.history, window)
            self.update(continuous=geometry)

    @contextmanager
    def _or_drop_streaming(self) -> Iterator[None]:
        """Catch any error in the block, leave a MODEL that runs in tiles, and record why."""
        try:
            yield
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base
            self.drop_streaming(why_not_streamed(error))

    def drop_streaming(self, reason: str) -> None:
        self._delete([graph for graph in self.model.graphs if graph.mode == "continuous"])
        self.update(continuous=None, default_mode="tiles")
        self.note(continuous=None, not_streamable=reason)

    def windowed(self, network: Network) -> Network:
        """Return the network whose whole-image result continuous mode gives."""
        geometry = self.model.continuous
        return window_gates(network, geometry.gate_window if geometry else None, self.model.tile)

    def forms(self, network: Network, integer_state: bool = True) -> Iterator[tuple[str, Network]]:
        """Yield each mode with the flight graph of `network`, which is float or quantised."""
        classes = len(self.model.classes)
        yield "tiles", flight_graph(network, classes)
        if self.model.continuous:
            with self._or_drop_streaming():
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
