"""A detector's streamed trunk for TensorRT, which leaves the pyramid on the GPU."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from ....formats.model.detector import STRIDES
from ....formats.model.folder import GPU_STREAMED_TRUNK
from ....runtime.detection.stages import LEVELS
from ....runtime.detection.streamed.trunk import geometry_of, map_names
from ...graph.network import Network
from ...steps.build import Build, why_not_streamed
from ...streaming.state import NotStreamableError
from ...targets.tensorrt import add_plugin_form
from ...tensorrt.check import refusals
from ...tensorrt.quantise import with_int8_input
from ...tensorrt.state import with_int8_state
from ..gpu_pooling import with_stored_pyramid
from ..graphs import GpuForm
from .graphs import check_strips, stream, with_flight_ports

log = logging.getLogger(__name__)


def add_gpu_streamed_trunks(build: Build, forms: Iterable[GpuForm]) -> None:
    """Add TensorRT's streamed trunks if the CPU streams. A failure leaves it with windows."""
    for form in forms if build.model.continuous else ():
        precision = form.trunk.precision
        try:
            _add(build, form)
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base
            reason = why_not_streamed(error)
            log.warning("On TensorRT, %s keeps to windows: %s", precision.upper(), reason)
            build.remove(precision, "tensorrt", GPU_STREAMED_TRUNK)


def _add(build: Build, form: GpuForm) -> None:
    geometry = geometry_of(build.model)
    windowed, streamed = stream(form.dense["trunk"], geometry.gate_window, integer_state=False)
    if (streamed.delay, streamed.multiple) != (geometry.delay, geometry.multiple):
        raise NotStreamableError(None, "its look-ahead differs from the CPU's")
    if geometry.multiple > STRIDES[-1]:
        raise NotStreamableError(
            None, "its strides make a window larger than its heads can pool from"
        )
    names = map_names(build.model)
    network = with_flight_ports(streamed.network, len(names), channels_first=len(LEVELS))

    def finished(graph: Network) -> Network:
        graph = with_stored_pyramid(
            form.finish(graph), form.trunk.precision, form.pyramid_scale, names[: len(LEVELS)]
        )
        return with_int8_state(with_int8_input(graph, form.input_scale))

    if faults := refusals(plain := finished(network), rtx=True):
        raise NotStreamableError(None, f"it would refuse {'; '.join(faults[:3])}")
    file = f"band.{form.trunk.precision}.tensorrt.onnx"
    graph = replace(form.trunk, file=file, mode="continuous", stage=GPU_STREAMED_TRUNK)
    build.add(graph, plain)
    check_strips(build.model, graph, windowed, form.input_scale or 1, form.pyramid_scale)
    add_plugin_form(build, graph, network, finished)
