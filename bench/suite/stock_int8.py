"""A plain graph through ONNX Runtime's own quantiser, as its manual advises."""

import logging
import warnings
from pathlib import Path

from ...formats.normalisation import Floats
from ...runtime.backends.libraries import import_onnxruntime, import_quantiser


def stock_int8(plain: Path, recipe: str, tiles: Floats, folder: Path) -> Path:
    """Write the graph into `folder`, calibrated on NCHW `tiles`, unless it is there.

    `recipe` is `default`, or the format, `QDQ` or `QOperator`, in which to write uint8
    activations and per-channel weights.
    """
    import onnx

    ort = import_onnxruntime()
    quantization = import_quantiser()
    path, folded = folder / f"stock-{recipe}.onnx", folder / "stock-folded.onnx"
    if path.exists():
        return path
    if not folded.exists():  # a batch norm left in the graph would be quantised on its own
        settings = ort.SessionOptions()
        settings.graph_optimization_level = ort.GraphOptimizationLevel.ORT_ENABLE_BASIC
        settings.optimized_model_filepath = str(folded)
        settings.log_severity_level = 3
        ort.InferenceSession(plain, settings, ["CPUExecutionProvider"])
    graph = onnx.load(folded)
    options = {}
    feeds = iter([{graph.graph.input[0].name: tiles}])
    reader = type("Reader", (), {"get_next": staticmethod(lambda: next(feeds, None))})()
    if recipe != "default":
        options = {"activation_type": quantization.QuantType.QUInt8, "per_channel": True}
        options["quant_format"] = quantization.QuantFormat[recipe]
    logging.disable(logging.WARNING)  # its advice is for the author of the graph
    handlers = logging.root.handlers[:]  # it adds one, which would repeat our messages
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            quantization.quantize_static(graph, path, reader, **options)
    finally:
        logging.disable(logging.NOTSET)
        logging.root.handlers = handlers
    return path
