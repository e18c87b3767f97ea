"""Trains each kind of classifier, and opens the peers that run it."""

import importlib
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...formats.errors import SwathError
from ...formats.normalisation import Floats
from ..suite.peers import cpu_session

KINDS = ("forest", "lightgbm", "xgboost", "svm", "mlp")
Predict = Callable[[Floats], object]


def _needed(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        name = package.partition(".")[0]
        raise SwathError(name, "is not installed", "Install it, or give --kinds.") from error


def trained(kind: str, spectra: Floats, labels: NDArray[Any]) -> tuple[Any, Any]:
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


def own_library(model: Any, threads: int) -> Predict:
    copy = deepcopy(model)
    if "n_jobs" in copy.get_params():
        copy.set_params(n_jobs=threads)
    predict: Predict = copy.predict
    return predict


def onnxruntime(path: Path, threads: int) -> Predict:
    session = cpu_session(path, threads, stop_spinning=True)
    label, source = session.get_outputs()[0].name, session.get_inputs()[0].name
    return lambda pixels: session.run([label], {source: pixels})


def compiled(kind: str, model: Any, folder: Path) -> Callable[[int], Predict]:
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
        return lambda x: predictor.predict(
            tl2cgen.DMatrix(x.astype(dtype, copy=False)), pred_margin=True
        )

    return opened
