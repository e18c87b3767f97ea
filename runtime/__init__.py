"""The flight side: sources, ingest, backends, pipeline and sinks. Never imports PyTorch."""

from .flight import run
from .latency import Latency
from .report import RunReport
from .signals import Interrupted
from .stream import Stream

__all__ = ["Interrupted", "Latency", "RunReport", "Stream", "run"]
