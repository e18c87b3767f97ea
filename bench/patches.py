"""A patch classifier as Swath streams it, against the file itself on a patch for each pixel.

    python -m swath.bench.patches
    python -m swath.bench.patches --network hybridsn.onnx

Both run in FP32 on all cores, on normalised noise. The peer's patches are cut before the clock
starts, and it gets the fastest of ONNX Runtime and OpenVINO, of several batch sizes and of both
ways of using the cores. Without --network, the classifier is a small HybridSN with random weights:
51 bands, patches of 11.
"""

import argparse
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..export import export
from ..export.segmentation.importing import import_network
from ..formats.errors import SwathError
from ..runtime.backends import CPU_NAMES, candidates
from ..runtime.backends.base import usable_cores
from ..runtime.backends.libraries import import_openvino
from ..runtime.backends.openvino import compile_for_cpu, read_for_cpu
from ..runtime.planning.plan import open_segmenter
from ..runtime.planning.segmenters import segment_image
from ..runtime.planning.speed import SegmenterTimer
from ..runtime.timing import interleaved_rates, rate_of
from . import standalone
from .suite.peers import cpu_session

_BATCHES = (1, 8, 32, 160, 800)
_PEER = "a patch for each pixel"
Classify = Callable[[], NDArray[Any]]


def write_hybridsn(path: Path) -> Path:
    import torch
    from torch import nn

    torch.manual_seed(0)
    cubes = nn.Conv3d(1, 4, (7, 3, 3), (2, 1, 1)), nn.ReLU(), nn.Conv3d(4, 8, (5, 3, 3)), nn.ReLU()
    planes = nn.Flatten(1, 2), nn.Conv2d(152, 32, 3), nn.ReLU()
    head = nn.Flatten(), nn.Linear(800, 64), nn.ReLU(), nn.Linear(64, 16)
    network = nn.Sequential(*cubes, *planes, *head).eval()
    for weight in (each for each in network.parameters() if each.dim() > 1):
        nn.init.kaiming_normal_(weight)  # or the biases would decide every pixel alike
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        example = (torch.zeros(1, 1, 51, 11, 11),)
        axes = {"x": {0: "n"}}
        torch.onnx.export(
            network, example, path, input_names=["x"], dynamic_axes=axes, dynamo=False
        )
    return path


def _peers(
    path: Path,
    feed: tuple[str, str],
    line: NDArray[Any],
    fixed: int | None,
    pool: ThreadPoolExecutor,
) -> Iterator[tuple[str, Classify]]:
    """Yield the ways to classify one line's patches. `feed` names the input and the output."""

    def run(session: Any, batch: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(session.run([feed[1]], {feed[0]: batch})[0]).reshape(len(batch), -1)

    def classify(session: Any, apply: Any, batch: int) -> NDArray[Any]:
        batches = np.split(line, range(batch, len(line), batch))
        return np.concatenate(list(apply(partial(run, session), batches)))

    ways = (usable_cores(), map, "all cores on each"), (1, pool.map, "one for each core")
    for threads, apply, how in ways:
        session = cpu_session(path, threads, stop_spinning=True)
        for batch in [fixed] if fixed else _BATCHES:
            yield (
                f"ONNX Runtime, batches of {batch}, {how}",
                partial(classify, session, apply, batch),
            )
    for batch in (n for n in ([fixed] if fixed else _BATCHES) if len(line) % n == 0):
        for streams in {1, usable_cores()}:
            with suppress(RuntimeError):  # for a file that OpenVINO cannot take
                name = f"OpenVINO, batches of {batch}, {streams} stream(s)"
                yield name, _openvino(path, feed[1], np.split(line, len(line) // batch), streams)


def _openvino(path: Path, output: str, batches: list[NDArray[Any]], streams: int) -> Classify:
    graph = read_for_cpu(path)
    graph.reshape(list(batches[0].shape))
    queue = import_openvino().AsyncInferQueue(compile_for_cpu(graph, streams, usable_cores()))
    results = {}

    def keep(request: Any, index: int) -> None:
        results[index] = request.get_tensor(output).data.reshape(len(batches[0]), -1).copy()

    def classify() -> NDArray[Any]:
        for index, batch in enumerate(batches):
            queue.start_async(batch, index, share_inputs=True)
        queue.wait_all()
        return np.concatenate([results[index] for index in range(len(batches))])

    queue.set_callback(keep)
    return classify


def _one_line(classify: Classify) -> float:
    classify()
    return 1


def measure(network: Path | None, samples: int, rounds: int, seconds: float) -> dict[str, Any]:
    """Measure each round's lines a second, the ratios, and the share of classes that agree."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        path = network or write_hybridsn(folder / "hybridsn.onnx")
        file = import_network(path, None, None).file
        if not file or not (patch := file.plain.patch) or file.plain.decision.names:
            raise SwathError(path, "is no patch classifier that gives scores", "Give one.")
        model = export(path, folder / "model", no_normalisation=True)
        source = file.plain.input
        shape = 16 + patch[0], samples + patch[1] - 1, model.bands
        scene = np.random.default_rng(0).standard_normal(shape, np.float32)
        line = source.arranged(sliding_window_view(scene[: patch[0]], patch, (0, 1))[0])
        pool = stack.enter_context(ThreadPoolExecutor(usable_cores()))
        feed = (source.port.name, file.plain.output)
        peers = dict(_peers(path, feed, line, source.size("n"), pool))
        best = max(peers, key=lambda name: rate_of(partial(_one_line, peers[name]), seconds / 2))
        expected = peers[best]().argmax(1)
        steps: dict[str, Callable[[], float]] = {_PEER: partial(_one_line, peers[best])}
        agreement = {}
        for name in (each.backend for each in candidates(model, CPU_NAMES, "continuous", "fp32")):
            segmenter = stack.enter_context(closing(open_segmenter(model, shape[1], backend=name)))
            found = segment_image(segmenter, scene)[patch[0] // 2, patch[1] // 2 :][:samples]
            agreement[name] = float(np.mean(found == expected))
            steps[name] = SegmenterTimer(segmenter, shape[1], scene).push
        rates = interleaved_rates(steps, rounds, seconds)
    ratios = {name: np.divide(rates[name], rates[_PEER]).tolist() for name in sorted(agreement)}
    facts = {"form": model.report.form, "peer": best, "classes": len(np.unique(expected))}
    return facts | {"lines_per_second": rates, "ratios": ratios, "agreement": agreement}


def describe(result: dict[str, Any]) -> str:
    rates = {name: statistics.median(each) for name, each in result["lines_per_second"].items()}
    rows = [result["form"], f"{_PEER} ({result['peer']}): {rates[_PEER]:.1f} lines/s"]
    for name, ratios in result["ratios"].items():
        spread = f"{statistics.median(ratios):.1f}x ({min(ratios):.1f} to {max(ratios):.1f})"
        same = f"{result['agreement'][name]:.2%} of a line with {result['classes']} classes"
        rows.append(f"Swath on {name}: {rates[name]:.1f} lines/s, {spread}; the same on {same}")
    return "\n".join(rows)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--network", type=Path, help="a patch classifier's ONNX file")
    parser.add_argument("--samples", type=int, default=1600)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=0.7, help="length of each timing")


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, configure, measure, describe))
