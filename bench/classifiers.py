"""Forests, boosted trees, an SVM and an MLP through `swath run`, against their own libraries.

    python -m swath.bench.classifiers scene.hdr labels.hdr
    python -m swath.bench.classifiers scene.hdr labels.hdr --kinds forest xgboost --tl2cgen

Each is trained with its library's defaults on up to 3,000 labelled pixels. Swath is timed from a
file of the scene's lines to a map on disk. The peers classify the same pixels from memory, each in
the faster of two ways to use the cores. LightGBM and XGBoost need onnxmltools too.
"""

import argparse
import importlib
import statistics
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..export import export
from ..export.segmentation.comparison import segment_each
from ..formats.annotations.labels import open_labels
from ..formats.cubes.opening import open_cube
from ..formats.errors import SwathError
from ..formats.normalisation import Floats
from ..runtime.backends.base import usable_cores
from ..runtime.timing import interleave, rate_of
from . import standalone
from .board.sensors import Sensors
from .ratios import median_ratio
from .suite.cases import Case
from .suite.load import Load, open_load
from .suite.peers import cpu_session, strongest
from .suite.throughput import lines_for, run_file

KINDS = ("forest", "lightgbm", "xgboost", "svm", "mlp")
_MAX_PIXELS = 3000
_LINES = 16  # that a peer is given at a time, for each core
_OWN, _SWATH = "its own library", "Swath"
Predict = Callable[[Floats], object]


def _needed(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        name = package.partition(".")[0]
        raise SwathError(name, "is not installed", "Install it, or give --kinds.") from error


def _trained(kind: str, spectra: Floats, labels: NDArray[Any]) -> tuple[Any, Any]:
    """Return the fitted model, and its ONNX graph."""
    from sklearn import ensemble, neural_network, pipeline, preprocessing, svm

    if kind in ("lightgbm", "xgboost"):
        library, tools = _needed(kind), _needed("onnxmltools")
        port = _needed("onnxmltools.convert.common.data_types").FloatTensorType
        ports = [("x", port([None, spectra.shape[1]]))]
        if kind == "xgboost":
            model = library.XGBClassifier().fit(spectra, labels)
            return model, tools.convert_xgboost(model, initial_types=ports)
        # With its default weight for a leaf, it diverges on classes of a few pixels.
        model = library.LGBMClassifier(verbose=-1, min_child_weight=0.1).fit(spectra, labels)
        return model, tools.convert_lightgbm(model, initial_types=ports, zipmap=False)
    model = ensemble.RandomForestClassifier(random_state=0)
    if kind != "forest":
        last = svm.SVC() if kind == "svm" else neural_network.MLPClassifier(random_state=0)
        model = pipeline.make_pipeline(preprocessing.StandardScaler(), last)
    model.fit(spectra, labels)
    return model, _needed("skl2onnx").to_onnx(model, spectra[:1], options={"zipmap": False})


def _own_library(model: Any, threads: int) -> Predict:
    copy = deepcopy(model)
    if "n_jobs" in copy.get_params():
        copy.set_params(n_jobs=threads)
    predict: Predict = copy.predict
    return predict


def _onnxruntime(path: Path, threads: int) -> Predict:
    session = cpu_session(path, threads, stop_spinning=True)
    label, source = session.get_outputs()[0].name, session.get_inputs()[0].name
    return lambda pixels: session.run([label], {source: pixels})


def _compiled(kind: str, model: Any, folder: Path) -> Callable[[int], Predict]:
    """Compile trees to C with TL2cgen, which takes minutes."""
    treelite, tl2cgen = _needed("treelite"), _needed("tl2cgen")
    if kind == "forest":
        trees = treelite.sklearn.import_model(model)
    elif kind == "xgboost":
        trees = treelite.frontend.from_xgboost(model.get_booster())
    else:
        trees = treelite.frontend.from_lightgbm(model.booster_)
    path = folder / f"{kind}.so"
    tl2cgen.export_lib(trees, "gcc", path, {"parallel_comp": 16, "quantize": 1})
    dtype = trees.input_type

    def opened(threads: int) -> Predict:
        predictor = tl2cgen.Predictor(path, nthread=threads)
        return lambda x: predictor.predict(tl2cgen.DMatrix(x, dtype=dtype), pred_margin=True)

    return opened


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
            fitted, graph = _trained(kind, spectra[chosen], classes)
            (path := folder / "model.onnx").write_bytes(graph.SerializeToString())
            model = export(path, folder / "model", no_normalisation=True)
            load = open_load(model, folder, samples, data=cube)
            lines = load.lines()[: _LINES * usable_cores()].swapaxes(1, 2).astype("f4", order="C")
            peers = {
                _OWN: partial(_own_library, fitted),
                "ONNX Runtime": partial(_onnxruntime, path),
            }
            if tl2cgen and kind not in ("svm", "mlp"):
                peers["TL2cgen"] = partial(_compiled(kind, fitted, folder))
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


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", type=Path, help="a small scene, which is read whole")
    parser.add_argument("labels", type=Path, help="its label image")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--samples", type=int, default=1600)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1.0, help="length of each timing")
    parser.add_argument("--tl2cgen", action="store_true", help="also compile the trees to C")


if __name__ == "__main__":
    sys.exit(standalone.main(__doc__, configure, measure, describe))
