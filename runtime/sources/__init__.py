"""Where scan lines come from: files, standard input, TCP and GenICam cameras."""

from .base import Received, Source
from .opening import open_source
from .replay import Replay, ReplayReport

__all__ = ["Received", "Replay", "ReplayReport", "Source", "open_source"]
