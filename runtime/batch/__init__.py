"""Reprocessing a campaign's flight lines on Dask. Needs the `cluster` extra, once it is called."""

from .campaign import run_batch
from .line import Outcome

__all__ = ["Outcome", "run_batch"]
