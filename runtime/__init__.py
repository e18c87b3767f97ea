"""The flight side: sources, ingest, backends, pipeline and sinks. Never imports PyTorch."""

from ..formats.annotations.instances import Instance, read_instances
from ..formats.run.report import Latency, RunReport
from .flight.images import run_images
from .flight.options import FlightOptions, InferenceOptions
from .flight.run import Interrupted, run
from .flight.stream import Stream

__all__ = [
    "FlightOptions",
    "InferenceOptions",
    "Instance",
    "Interrupted",
    "Latency",
    "RunReport",
    "Stream",
    "read_instances",
    "run",
    "run_images",
]
