"""The flight side: sources, ingest, backends, pipeline and sinks. Never imports PyTorch."""

from ..formats.instances import Instance, read_instances
from .detection.images import run_images
from .flight import run
from .latency import Latency
from .report import RunReport
from .signals import Interrupted
from .stream import Stream

__all__ = [
    "Instance",
    "Interrupted",
    "Latency",
    "RunReport",
    "Stream",
    "read_instances",
    "run",
    "run_images",
]
