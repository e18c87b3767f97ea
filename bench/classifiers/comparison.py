"""Times each kind through `swath run` and in its peers, in turns."""

import statistics
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...export import export
from ...export.segmentation.comparison import segment_each
from ...formats.annotations.labels import open_labels
from ...formats.cubes.opening import open_cube
from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from ...runtime.backends.base import usable_cores
from ...runtime.timing import interleave, rate_of
from ..board.sensors import Sensors
from ..ratios import median_ratio
from ..suite.cases import Case
from ..suite.load import Load, open_load
from ..suite.peers import strongest
from ..suite.throughput import lines_for, run_file
from .libraries import Predict, compiled, onnxruntime, own_library, trained

_MAX_PIXELS = 3000
_LINES = 16  # that a peer is given at a time, for each core
_OWN, _SWATH = "its own library", "Swath"


def _forms(
    opened: Callable[[int], Predict], lines: Floats, pool: ThreadPoolExecutor
) -> Iterator[tuple[str, Callable[[], float]]]:
    """Yield the ways for a peer to classify `[lines, samples, bands]`."""

    def step(predict: Predict, parts: int) -> float:
        list(pool.map(predict, np.array_split(lines.reshape(-1, lines.shape[2]), parts)))
        return len(lines)

    yield "all cores on one batch", partial(step, opened(usable_cores()), 1)
    yield "a batch for each core", partial(step, opened(1), usable_cores())


def measure(
    cube: Path,
    labels: Path,
    kinds: Sequence[str],
    samples: int,
    rounds: int,
    seconds: float,
    tl2cgen: bool,
) -> dict[str, Any]:
    """Measure each kind's lines a second in each round, and the share of classes that agree."""
    with open_cube(cube) as opened:
        scene = opened.read(0, opened.lines).swapaxes(1, 2).astype(np.float32)
    given = open_labels(labels).values
    if given.shape != scene.shape[:2]:
        raise SwathError(labels, f"is not of the size of {cube}", "Give that cube's labels.")
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(given))[:_MAX_PIXELS]
    spectra = scene.reshape(-1, scene.shape[2])
    classes = np.unique(given.ravel()[chosen], return_inverse=True)[1]
    results = {}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(usable_cores()) as pool:
        warnings.simplefilter("ignore")  # The libraries warn of every call without column names.
        for kind in kinds:
            (folder := Path(scratch, kind)).mkdir()
            fitted, graph = trained(kind, spectra[chosen], classes)
            (path := folder / "model.onnx").write_bytes(graph.SerializeToString())
            model = export(path, folder / "model", no_normalisation=True)
            load = open_load(model, folder, samples, data=cube)
            lines = load.lines()[: _LINES * usable_cores()].swapaxes(1, 2).astype("f4", order="C")
            peers: dict[str, Callable[[int], Predict]] = {
                _OWN: partial(own_library, fitted),
                "ONNX Runtime": partial(onnxruntime, path),
            }
            if tl2cgen and kind not in ("svm", "mlp"):
                peers["TL2cgen"] = compiled(kind, fitted, folder)
            measures = {
                name: partial(
                    rate_of, strongest(name, dict(_forms(each, lines, pool))).step, seconds
                )
                for name, each in peers.items()
            }
            backends = {_SWATH: "native"}
            backends |= {} if model.unfit_backends else {"Swath on OpenVINO": "openvino"}
            for name, backend in backends.items():
                case = Case(backend, "fp32", model.default_mode, samples, None, None)
                measures[name] = partial(_flown, load, case, lines_for(load, case, seconds)[1])
            found = segment_each(model, scene[None], backend="native").ravel()
            agreement = float(np.mean(found == fitted.predict(spectra)))
            results[kind] = {
                "lines_per_second": interleave(measures, rounds),
                "agreement": agreement,
            }
    return results


def _flown(load: Load, case: Case, lines: int) -> float:
    return run_file(load, case, lines, Sensors()).report.lines_per_second


def describe(results: dict[str, Any]) -> str:
    rows = []
    for kind, result in results.items():
        rates = dict(result["lines_per_second"])
        ours, share = rates.pop(_SWATH), result["agreement"]
        rows.append(f"{kind}: {statistics.median(ours):.0f} lines/s, the same class on {share:.3%}")
        for name, theirs in rates.items():
            ratios = np.divide(ours, theirs)
            ratio = f"{median_ratio(ours, theirs):.1f}x ({ratios.min():.1f} to {ratios.max():.1f})"
            rows.append(f"  {ratio} {name}, at {statistics.median(theirs):.0f} lines/s")
    return "\n".join(rows)
