"""What a user would otherwise run: bare inference loops over tiles that are already in memory.

Peers read no file, normalise nothing and write nothing, and each is timed in the strongest of
its forms: a short trial picks the graph, the batch size and the way the cores are shared.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...formats.errors import first_line
from ...formats.model.folder import PLAIN_GRAPH, Graph, Model
from ...runtime.backends import unusable
from ...runtime.backends.libraries import import_onnxruntime, import_openvino
from ...runtime.backends.openvino import compile_for_cpu, read_for_cpu
from ...runtime.inference.continuous import round_up
from ...runtime.timing import interleaved_rates
from .stock_int8 import stock_int8
from .workload import synthetic_lines

Step = Callable[[], float]
"""Does some work, and returns how many lines of the swath that was."""

_BATCHES = (1, 4, 16)
_TRIAL_SECONDS, _FINALISTS, _FINAL_ROUNDS = 0.1, 3, 3
_TURNS = 8  # requests for each stream in one step, so that the last ones' idle time is small


@dataclass(frozen=True)
class Peer:
    name: str
    step: Step
    strip: int | None = None
    """For halo strips, which are only comparable with continuous mode at this strip height."""
    form: str = ""
    """The settings that won its trial."""


def strongest(name: str, forms: Mapping[str, Step], seconds: float = _TRIAL_SECONDS) -> Peer:
    """Return the peer in its fastest form. Each has one turn, and the best few several more."""
    ranked = list(forms)
    for rounds, kept in (1, _FINALISTS), (_FINAL_ROUNDS, 1):
        if len(ranked) > kept:
            rates = interleaved_rates({form: forms[form] for form in ranked}, rounds, seconds)
            ranked = sorted(rates, key=lambda form: -max(rates[form]))[:kept]
    return Peer(name, forms[ranked[0]], form=ranked[0])


def cpu_session(path: Path, threads: int, stop_spinning: bool = False) -> Any:
    """Open a graph in ONNX Runtime. With `stop_spinning`, its threads rest when a call ends."""
    ort = import_onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    if stop_spinning:
        options.add_session_config_entry("session.force_spinning_stop", "1")
    return ort.InferenceSession(path, options, ["CPUExecutionProvider"])


class Peers:
    def __init__(
        self, model: Model, samples: int, threads: int, folder: Path, seconds: float
    ) -> None:
        """Prepare the tiles. `seconds` is the length of a timed turn; a trial's is no longer."""
        self._model, self._samples, self._threads, self._folder = model, samples, threads, folder
        self._plain = model.folder / PLAIN_GRAPH
        tile = model.tile
        stored = synthetic_lines(model, max(_BATCHES) * tile, tile).swapaxes(1, 2)
        tiles = model.normalisation.apply(stored).reshape(-1, tile, tile, model.bands)
        self._tiles = np.ascontiguousarray(np.moveaxis(tiles, -1, 1))
        self._lines_per_tile = tile / -(-samples // tile)
        self._strongest = partial(strongest, seconds=min(seconds, _TRIAL_SECONDS))
        self.skipped: list[str] = []

    def all(self, strips: list[int]) -> list[Peer]:
        found: list[Peer] = []
        for name, make in (
            ("PyTorch", self._pytorch),
            ("ONNX Runtime", self._onnxruntime),
            ("OpenVINO", partial(self._openvino, strips)),
        ):
            try:
                for peer in make():  # one that fails leaves those before it
                    found.append(peer)
            except (ImportError, NotImplementedError) as error:
                self.skipped.append(f"{name} peers: {first_line(error)}")
        return found

    def _batches(
        self, label: str, run: Callable[[NDArray[Any]], object], tiles: NDArray[Any], streams: int
    ) -> dict[str, Step]:
        """Make a form for each batch size, in which `streams` threads call `run` side by side."""
        pool = ThreadPoolExecutor(streams)
        turns = 1 if streams == 1 else _TURNS * streams

        def step(batch: int) -> float:
            calls = max(streams, turns // batch)
            list((pool.map if streams > 1 else map)(run, [tiles[:batch]] * calls))
            return calls * batch * self._lines_per_tile

        return {_form(label, streams, batch): partial(step, batch) for batch in _BATCHES}

    def _pytorch(self) -> Iterator[Peer]:
        import onnx
        import torch

        from ...export.graph.network import Network
        from ...export.graph.simplify import simplify
        from .eager import compiled_network, eager_network

        torch.set_num_threads(self._threads)
        network = Network.from_onnx(onnx.load(self._plain))
        try:
            eager_network(network, channels_last=False)
        except NotImplementedError:  # such as arithmetic on sizes, which this folds away
            network = simplify(network, self._model.tile)

        def forms(forward: Callable[[Any], object], tiles: Any) -> dict[str, Step]:
            return self._batches("", forward, tiles, streams=1)

        tiles = torch.from_numpy(self._tiles)
        eager = forms(eager_network(network, channels_last=False), tiles)
        yield self._strongest("PyTorch eager", eager)
        tiles = tiles.contiguous(memory_format=torch.channels_last)
        eager = forms(eager_network(network, channels_last=True), tiles)
        yield (best := self._strongest("PyTorch eager, channels last", eager))
        # Compiling is slow, so it is done for eager's best batch size alone.
        batch = tiles[: _BATCHES[list(eager).index(best.form)]]
        step = forms(compiled_network(network, batch), tiles)[best.form]
        yield Peer("PyTorch compiled", step, form=best.form)

    def _onnxruntime(self) -> Iterator[Peer]:
        def forms(label: str, path: Path, tiles: NDArray[Any] = self._tiles) -> dict[str, Step]:
            found: dict[str, Step] = {}
            for streams in _stream_counts(self._threads):
                session = cpu_session(path, self._threads // streams)
                found |= self._batches(label, partial(_first_output, session), tiles, streams)
            return found

        yield self._strongest("ONNX Runtime FP32", forms("", self._plain))
        yield self._strongest("ONNX Runtime INT8, default", forms("", self._stock("default")))
        uint8 = forms("QDQ", self._stock("QDQ")) | forms("QOperator", self._stock("QOperator"))
        if own := self._own_graph():
            tiles = np.stack([self._encoded(own, *self._tiles.shape[2:])] * max(_BATCHES))
            uint8 |= forms("Swath's graph", self._model.folder / own.file, tiles)
        yield self._strongest("ONNX Runtime INT8, uint8 per channel", uint8)

    def _stock(self, recipe: str) -> Path:
        return stock_int8(self._plain, recipe, self._tiles[:2], self._folder)

    def _own_graph(self) -> Graph | None:
        return next((g for g in self._model.graphs if (g.family, g.mode) == ("cpu", "tiles")), None)

    def _encoded(self, graph: Graph, lines: int, samples: int) -> NDArray[Any]:
        stored = synthetic_lines(self._model, lines, samples).swapaxes(1, 2)
        return np.ascontiguousarray(self._model.encoding(graph).apply(stored))

    def _openvino(self, strips: list[int]) -> Iterator[Peer]:
        if reason := unusable("openvino"):
            raise ImportError(reason)
        model, geometry = self._model, self._model.continuous

        def peer(name: str, path: Path, tile: NDArray[Any]) -> Peer:
            forms = {
                _form("", streams, batch): self._queue(
                    path, np.stack([tile] * batch), batch * self._lines_per_tile, streams
                )
                for streams in _stream_counts(self._threads)
                for batch in _BATCHES
            }
            return self._strongest(name, forms)

        if own := self._own_graph():
            path = model.folder / own.file
            tile = self._encoded(own, model.tile, model.tile)
            yield peer("OpenVINO INT8, Swath's graph", path, tile)
            if geometry and not geometry.gate_window:
                halo, width = (
                    round_up(n, geometry.multiple) for n in (geometry.delay, self._samples)
                )
                for strip in strips:
                    item = self._encoded(own, strip + 2 * halo, width)[None]
                    step = self._queue(path, item, strip, self._threads)
                    yield Peer(f"OpenVINO INT8, halo strips of {strip}", step, strip)
        yield peer("OpenVINO INT8, ONNX Runtime's graph", self._stock("QDQ"), self._tiles[0])

    def _queue(self, path: Path, batch: NDArray[Any], lines: float, streams: int) -> Step:
        """Make a step in which asynchronous streams run one ready-made batch over and over."""
        ov = import_openvino()
        graph = read_for_cpu(path)
        graph.reshape(list(batch.shape))
        first_only = ov.Model(graph.get_results()[:1], graph.get_parameters())
        queue = ov.AsyncInferQueue(compile_for_cpu(first_only, streams, self._threads), 2 * streams)
        for request in queue:
            request.get_input_tensor().data[...] = batch
        turns = streams * max(1, _TURNS * self._tiles[0].size // batch.size)

        def step() -> float:
            for _ in range(turns):
                queue.start_async()
            queue.wait_all()
            return turns * lines

        return step


def _stream_counts(threads: int) -> list[int]:
    """List the streams to try: all cores on one batch, a batch a pair, and a batch a core."""
    return sorted({1, max(1, threads // 2), threads})


def _form(label: str, streams: int, batch: int) -> str:
    return ", ".join(filter(None, [label, f"streams {streams}", f"batch {batch}"]))


def _first_output(session: Any, tiles: NDArray[Any]) -> object:
    return session.run([session.get_outputs()[0].name], {session.get_inputs()[0].name: tiles})
