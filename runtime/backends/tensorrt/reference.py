"""Runs a `tensorrt` graph on the CPU exactly as written: what an engine's results should be."""

from pathlib import Path
from typing import Any

from .. import onnxruntime
from ..base import Job, Runner
from ..graph_file import GraphFile
from ..libraries import import_onnxruntime
from ..specialised import specialised_graph

FAMILIES = ("tensorrt", "any", "cpu")


def unusable() -> str | None:
    return onnxruntime.unusable()


def open_reference(graph: Path | bytes) -> Any:
    ort = import_onnxruntime()
    content = graph if isinstance(graph, bytes) else graph.read_bytes()
    options = ort.SessionOptions()
    options.log_severity_level = 3
    # Its own INT8 kernels round differently, and saturate on full-range weights without VNNI.
    options.add_session_config_entry("session.disable_quant_qdq", "1")
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    if (edited := GraphFile(content)).holds("float16"):
        # It has few FP16 kernels, so it computes in FP32 and drops the casts between one layer and
        # the next: nothing is rounded and nothing overflows, as they do on a GPU. It does copy
        # FP16 as FP16, so each result is copied twice (one copy alone would be widened too).
        edited.pass_results_through("Identity", "Identity")
        content = edited.to_bytes()
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    return ort.InferenceSession(content, options, ["CPUExecutionProvider"])


def load(job: Job) -> list[Runner]:
    session = open_reference(specialised_graph(job).to_bytes())
    return [onnxruntime.SessionRunner(job, session, "cpu") for _ in range(job.streams)]
