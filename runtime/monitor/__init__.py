"""Watching a run and summing it up. Everything here only reads the RUN folder."""

from .summary import write_summary
from .view import View

__all__ = ["View", "write_summary"]
