"""Benchmarks, peers and reports."""

from .suite import benchmark

__all__ = ["benchmark"]
