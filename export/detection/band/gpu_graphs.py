"""A detector's streamed trunk for TensorRT, which leaves the pyramid on the GPU."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from ....formats.model.detector import STRIDES
from ....formats.model.folder import GPU_BAND
from ....runtime.detection.band.trunk import geometry_of, map_names
from ....runtime.detection.stages import LEVELS
from ...graph.network import Network
from ...steps.build import Build
from ...tensorrt.check import refusals
from ...tensorrt.plugin_passes import PLUGIN_DOMAIN, use_plugins
from ...tensorrt.quantise import with_int8_input
from ...tensorrt.state import with_int8_state
from ..gpu_pooling import with_stored_pyramid
from ..graphs import GpuTrunk
from .graphs import RefusedError, check_strips, stream, why_not_streamed, with_flight_ports

log = logging.getLogger(__name__)


def add_gpu_bands(build: Build, trunks: Iterable[GpuTrunk]) -> None:
    """For a MODEL that streams on the CPU. Whatever goes wrong leaves TensorRT with windows."""
    for trunk in trunks if build.model.continuous else ():
        precision = trunk.graph.precision
        try:
            _add(build, trunk)
        except Exception as error:  # ONNX Runtime's exceptions share no narrower base
            reason = why_not_streamed(error)
            log.warning("On TensorRT, %s keeps to windows: %s", precision.upper(), reason)
            build.remove(precision, "tensorrt", GPU_BAND)


def _add(build: Build, trunk: GpuTrunk) -> None:
    geometry = geometry_of(build.model)
    windowed, streamed = stream(trunk.part, geometry.gate_window, integer_state=False)
    if (streamed.delay, streamed.multiple) != (geometry.delay, geometry.multiple):
        raise RefusedError("its look-ahead differs from the CPU's")
    if geometry.multiple > STRIDES[-1]:
        raise RefusedError("its strides make a window larger than its heads can pool from")
    names = map_names(build.model)
    network = with_flight_ports(streamed.network, len(names), channels_first=len(LEVELS))

    def finished(form: Network) -> Network:
        form = with_stored_pyramid(
            trunk.finish(form), trunk.graph.precision, trunk.pyramid_step, names[: len(LEVELS)]
        )
        return with_int8_state(with_int8_input(form, trunk.step) if trunk.step else form)

    if faults := refusals(plain := finished(network), rtx=True):
        raise RefusedError(f"it would refuse {'; '.join(faults[:3])}")
    stem = f"band.{trunk.graph.precision}"
    graph = replace(trunk.graph, file=f"{stem}.tensorrt.onnx", mode="continuous", stage=GPU_BAND)
    build.add(graph, plain)
    check_strips(build.model, graph, windowed, trunk.step or 1, trunk.pyramid_step)
    fused = use_plugins(network)
    if any(node.domain == PLUGIN_DOMAIN for node in fused.nodes):
        graph = replace(graph, file=f"{stem}.plugins.onnx", family="tensorrt-plugins")
        build.add(graph, finished(fused))
